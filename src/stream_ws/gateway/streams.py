"""Streams of decisions. A stream holds only its place in the pool's `seq`, so a slow reader costs no memory."""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from confluent_kafka import KafkaException

from stream_ws.client.live.view import ViewNews
from stream_ws.errors import StreamWsError
from stream_ws.gateway.backlog import Page, read_page
from stream_ws.gateway.problems import Problem
from stream_ws.gateway.upstream import Mirror
from stream_ws.kafka.disposal import in_background
from stream_ws.processing.routing import home_partition
from stream_ws.scheduling.decisions import Decision

_BATCH = 500
_BACKLOG_READERS = 4  # Each one is a Kafka consumer with a buffer of its own.


class Streams:
    """What all open streams share. `hear` and `end_all` are for any thread, and the rest is for the event loop."""

    def __init__(self) -> None:
        self.ending = False
        self.backlog_readers = asyncio.Semaphore(_BACKLOG_READERS)
        self._loop: asyncio.AbstractEventLoop | None = None
        self._waiting: dict[str, set[asyncio.Event]] = {}

    def hear(self, news: Sequence[ViewNews]) -> None:
        if self._waiting:
            self._wake_soon({item.pool for item in news if isinstance(item, Decision)})

    def end_all(self) -> None:
        self.ending = True
        self._wake_soon(set(self._waiting.copy()))

    @contextmanager
    def watching(self, pool: str) -> Iterator[asyncio.Event]:
        """An event that is set whenever the pool has new decisions."""
        self._loop = asyncio.get_running_loop()
        changed = asyncio.Event()
        self._waiting.setdefault(pool, set()).add(changed)
        try:
            yield changed
        finally:
            self._waiting[pool].remove(changed)
            if not self._waiting[pool]:
                del self._waiting[pool]

    def _wake_soon(self, pools: set[str]) -> None:
        if self._loop and pools:
            with suppress(RuntimeError):  # The loop has been closed.
                self._loop.call_soon_threadsafe(self._wake, pools)

    def _wake(self, pools: set[str]) -> None:
        for pool in pools:
            for changed in self._waiting.get(pool, ()):
                changed.set()


class Cursor:
    """One stream's place. It hands out each decision after `seq` once and in order, from memory or else from Kafka."""

    def __init__(self, streams: Streams, mirror: Mirror, pool: str, seq: int | None) -> None:
        self.mirror = mirror
        self.pool = pool
        self.seq = self.pool_seq if seq is None else seq
        self._streams = streams
        self._next_offset: int | None = None  # This is known while the cursor reads from Kafka.

    @property
    def pool_seq(self) -> int:
        with self.mirror.view.lock:
            return self.mirror.view.timetable(self.pool).seq

    async def advance(self) -> list[Decision]:
        """The next decisions, or none if there are none yet. Raises a 410 if they have expired."""
        with self.mirror.view.lock:
            latest = self.pool_seq
            decisions = self.mirror.recent.decisions_after(self.pool, self.seq, _BATCH)
        if decisions or latest <= self.seq:
            self._next_offset = None
        else:
            decisions, self._next_offset = await self._read_backlog(latest)
        if decisions:
            self.seq = decisions[-1].seq
        return decisions

    async def _read_backlog(self, latest: int) -> Page:
        view = self.mirror.view
        partition = home_partition(self.pool, view.feed.partitions)

        def read() -> Page | None:
            return read_page(view.connection, partition, self.pool, self.seq, latest, self._next_offset)

        async def read_in_turn() -> Page | None:
            async with self._streams.backlog_readers:
                return await asyncio.wrap_future(in_background(read, "stream-ws backlog"))

        try:
            # The thread reads on if the client hangs up, so its place among the readers must stay taken as well.
            page = await asyncio.shield(read_in_turn())
        except (StreamWsError, KafkaException) as error:
            raise Problem(503, "unavailable", f"cannot read earlier decisions: {error}") from None
        if page is None:
            raise Problem(
                410,
                "expired",
                f"the decisions after seq {self.seq} have expired: GET the client, and resume from its seq",
            )
        return page
