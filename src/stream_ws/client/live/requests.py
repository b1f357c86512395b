"""An arrival or a departure on its way to a worker."""

import asyncio
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Literal

from msgspec import Struct

from stream_ws.client.dead_letters import EventPlace
from stream_ws.processing.events import Event, decode_event, encode
from stream_ws.processing.times import SECOND
from stream_ws.scheduling.decisions import Decision
from stream_ws.scheduling.limits import Refusal

Length = int | float | str  # This is a number of slots, or a duration such as "30s".


class Announcement(Struct, frozen=True, omit_defaults=True):
    """The event as it is sent. Durations stay as they were written, so that the worker's slot length converts them."""

    type: Literal["arrival", "departure"]
    pool: str
    client: str
    window: Length | None = None
    lease: Length | None = None
    stay: str | int | None = None
    slot: int | None = None
    time: int | float | str | None = None

    def encoded(self) -> bytes:
        try:
            return encode(self)
        except (TypeError, ValueError) as error:
            raise Refusal(f"not a valid event: {error}") from None

    def resolved(self, slot_length: int) -> Event:
        """The event in whole slots, as a worker will read it. Raises the `Refusal` that the worker would."""
        return decode_event(self.encoded(), slot_length)

    def check(self, slot_length: int | None) -> None:
        """Raise the `Refusal` that a worker would. Without the slot length, durations and times go unchecked."""
        needs_slot_length = isinstance(self.window, str) or isinstance(self.lease, str) or self.time is not None
        if slot_length or not needs_slot_length:
            self.resolved(slot_length or SECOND)


@dataclass(eq=False)
class Request:
    """An announcement whose sender waits for the outcome.

    `answer` gets the client's latest decision for an arrival, the release for a departure, and None for a stale
    departure. Its exception is a `Refusal` or a `StreamWsError`.
    """

    announcement: Announcement
    answer: Future[Decision | None] = field(default_factory=Future)
    place: EventPlace | None = None  # This is set once Kafka has the event.
    decisions: list[Decision] = field(default_factory=list)  # These are the client's since the event was sent.
    pool_seq: int = 0  # This was the pool's `seq` when the event was seen to be committed.
    letters_end: int | None = None  # If the event has a dead letter, the letter is before this offset.

    @property
    def key(self) -> tuple[str, str]:
        return self.announcement.pool, self.announcement.client

    async def settled_within(self, seconds: float) -> None:
        """Wait until there is an answer or the time is up, without blocking the event loop."""
        loop = asyncio.get_running_loop()
        settled = asyncio.Event()

        def on_answer(_: object) -> None:
            with suppress(RuntimeError):  # The answer came after the loop was closed.
                loop.call_soon_threadsafe(settled.set)

        self.answer.add_done_callback(on_answer)
        alarm = loop.call_later(seconds, settled.set)
        try:
            await settled.wait()
        finally:
            alarm.cancel()
