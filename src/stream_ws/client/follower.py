"""One pool's timetable, kept current from Kafka whenever its user polls."""

import time
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Self

from stream_ws.client.dead_letters import DeadLetters
from stream_ws.client.decision_feed import DecisionFeed
from stream_ws.client.notices import Gap, Late, Refused
from stream_ws.client.slot_length import SlotLength
from stream_ws.client.timetable import Timetable
from stream_ws.kafka.connection import DEFAULT_PREFIX, DEFAULT_SERVERS, Connection
from stream_ws.processing.settings import Clock
from stream_ws.processing.times import SECOND
from stream_ws.scheduling.decisions import Decision
from stream_ws.scheduling.pool import DEFAULT_POOL

News = Decision | Gap | Late | Refused


class Follower(Timetable):
    """One pool's timetable, from the slot under way onwards. For one thread at a time.

    Creating a follower blocks until it has caught up, and raises `StreamWsError` if Kafka or the topics are not there.
    After that it changes only within `poll`. `config` holds librdkafka properties. With `refusals`, `poll` also reports
    the pool's dead letters.

    The slot length comes from the table. A Kafka user who may not read the table must state it as `slot`. Until a
    worker has started, `slot` is used as well, or else 1s with a logged warning.
    """

    pool: str

    def __init__(
        self,
        pool: str = DEFAULT_POOL,
        bootstrap_servers: str = DEFAULT_SERVERS,
        prefix: str = DEFAULT_PREFIX,
        config: Mapping[str, str] | None = None,
        *,
        slot: str | None = None,
        refusals: bool = False,
    ) -> None:
        super().__init__(pool)
        connection = Connection(bootstrap_servers, prefix, config)
        with ExitStack() as opened:
            self._feed = DecisionFeed(connection, only=self)
            opened.callback(self._feed.close)
            self._slot_length = SlotLength(self._feed, slot)
            self._letters = DeadLetters(connection) if refusals else None
            if self._letters:
                opened.callback(self._letters.reader.close)
            self._unreported: list[News] = [*self._feed.catch_up()]
            self._opened = opened.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._opened.close()

    @property
    def clock(self) -> Clock | None:
        """The deployment's clock, once its table states it."""
        return self._feed.settings.clock if self._feed.settings else None

    @property
    def slot_length(self) -> int:
        """The length of a slot, in nanoseconds."""
        return self._slot_length.nanoseconds()

    def current_slot(self) -> int:
        return time.time_ns() // self.slot_length

    def seconds_until(self, slot: int) -> float:
        """The time until the slot begins. It is negative once the slot has begun."""
        return (slot * self.slot_length - time.time_ns()) / SECOND

    def poll(self, timeout: float = 0.0) -> list[News]:
        """Wait up to `timeout` seconds for decisions and apply them. Returns the new ones, with any notices."""
        news, self._unreported = self._unreported, []
        if self.seq:
            # The slot that has just ended is kept, for a caller who was about to serve it.
            self.forget_before(self.current_slot() - 1)
        batch = self._feed.fetch(0 if news else max(timeout, 0))
        news += self._feed.apply(batch)
        if self._letters:
            news += [letter.refused for letter in self._letters.take(0) if letter.pool == self.pool]
        return news
