"""Keeps timetables current from the allocations topic. `Follower`, `join` and the gateway all rest on this.

To catch up, the feed notes a place in the allocations topic, then reads the table, then follows from that place.
Everything before the place was committed, so the table has it. A later decision that the table has too is recognised
by its `seq` and dropped.
"""

import time
from collections.abc import Callable

from confluent_kafka import Message

from stream_ws.client.catching_up import deployment_settings, load, read_snapshot, table_partitions
from stream_ws.client.notices import Gap, Late
from stream_ws.client.timetable import SequenceGap, Timetable
from stream_ws.kafka.connection import Connection
from stream_ws.kafka.metadata import NotAllowed
from stream_ws.kafka.reading import OffsetGone, Reader, spans
from stream_ws.kafka.recording import decode_decision
from stream_ws.kafka.table_reading import stated_settings
from stream_ws.kafka.topics import require
from stream_ws.processing.fixed_settings import FixedSettings
from stream_ws.processing.routing import home_partition
from stream_ws.processing.settings import Clock
from stream_ws.processing.table import Snapshot
from stream_ws.processing.times import SECOND
from stream_ws.scheduling.decisions import Decision

FeedNews = Decision | Gap | Late
Batch = dict[int, list[Message]] | OffsetGone

# While the whole stream is read, this many slots are kept before the latest decision. That decision takes effect a lead
# ahead of the present, and no sensible lead is longer.
_LONGEST_LEAD = 100_000


class DecisionFeed:
    """Feeds the timetable `only`, or without it one timetable for each pool. For one thread at a time.

    Waiting for Kafka (`fetch`) is apart from changing the timetables (`apply`), so that a caller who shares them with
    other threads needs its lock only for the latter. `on_snapshot` sees each partition of the table that is read.
    """

    def __init__(
        self,
        connection: Connection,
        only: Timetable | None = None,
        on_snapshot: Callable[[Snapshot], object] | None = None,
    ) -> None:
        self._connection = connection
        self._only = only.pool if only else None
        self._on_snapshot = on_snapshot
        self.timetables: dict[str, Timetable] = {only.pool: only} if only and only.pool else {}
        partitions = require(connection, connection.topics.allocations)
        self.settings: FixedSettings | None = None
        self.forbidden: NotAllowed | None = None  # This is set if Kafka keeps the table from this user.
        try:
            self.settings = stated_settings(connection)
        except NotAllowed as error:
            self.forbidden = error
        # Until the first event, a new worker may still state other settings.
        self._settings_are_final = self.forbidden is not None
        self._table_partitions = 0 if self.forbidden else table_partitions(connection)
        # Partitions that were added after the first event stay unused.
        self.partitions = self.settings.allocation_partitions if self.settings else partitions
        self._reader = Reader(connection, connection.topics.allocations)

    def close(self) -> None:
        self._reader.close()

    def catch_up(self) -> list[Gap]:
        """Bring the timetables up to the present. Returns the gaps that it could not repair."""
        followed = range(self.partitions) if self._only is None else [home_partition(self._only, self.partitions)]
        found = spans(self._connection, self._connection.topics.allocations, followed)
        for partition, span in found.items():
            self._reader.stop(partition)
            self._reader.start(partition, span.settled if self._has_table else span.start)
        if self._has_table:
            self._load_table(self._table_partitions)
            return []
        gaps = []
        while any(self._reader.positions[partition] < span.settled for partition, span in found.items()):
            news = self.apply(self.fetch(0.1))
            gaps += [item for item in news if isinstance(item, Gap)]
            self._forget_old_history()
        return gaps

    def fetch(self, timeout: float) -> Batch:
        try:
            return self._reader.take(timeout)
        except OffsetGone as gone:
            return gone

    def apply(self, batch: Batch) -> list[FeedNews]:
        """Returns the decisions that were new, with notices of gaps and of decisions that came late."""
        if isinstance(batch, OffsetGone):
            expected = self.timetables[self._only].seq + 1 if self._only else 0
            return [Gap(expected, None, repaired=self._has_table), *self.catch_up()]
        key = self._only.encode() if self._only else None
        messages = (message for taken in batch.values() for message in taken if key in (None, message.key()))
        news: list[FeedNews] = []
        for decision in map(decode_decision, messages):
            if not self._settings_are_final:
                self._read_final_settings(decision.pool)
            timetable = self._timetable_of(decision.pool)
            try:
                if not timetable.apply(decision):
                    continue
            except SequenceGap as gap:
                news.append(Gap(gap.expected, gap.received, repaired=self._has_table))
                if self._has_table:
                    return [*news, *self.catch_up()]
                timetable.skip_to(decision)
            news.append(decision)
            lateness = self._lateness(decision)
            if lateness > 0:
                news.append(Late(decision, lateness))
        return news

    @property
    def _has_table(self) -> bool:
        """Whether there is a table to catch up from. Without one, the decisions are read from their start."""
        return self._table_partitions > 0 and self.settings is not None

    def _timetable_of(self, pool: str) -> Timetable:
        if pool not in self.timetables:
            self.timetables[pool] = Timetable(pool)
        return self.timetables[pool]

    def _load_table(self, partitions: int) -> None:
        for partition in range(partitions) if self._only is None else [home_partition(self._only, partitions)]:
            snapshot = read_snapshot(self._connection, partition, self._only)
            known = [pool for pool in self.timetables if home_partition(pool, partitions) == partition]
            for pool in {*known, *snapshot.headers}:
                load(self._timetable_of(pool), snapshot)
            if snapshot.checkpoint and snapshot.checkpoint.in_use:
                self.settings = snapshot.checkpoint.ground
                self._settings_are_final = True
            if self._on_snapshot:
                self._on_snapshot(snapshot)

    def _read_final_settings(self, pool: str) -> None:
        """Call this at the first decision. Its transaction has also written a checkpoint, which states them."""
        self._settings_are_final = True
        if self._table_partitions:
            checkpoint = read_snapshot(self._connection, home_partition(pool, self._table_partitions), pool).checkpoint
            self.settings = checkpoint.ground if checkpoint else self.settings
        else:
            self.settings = deployment_settings(self._connection)

    def _lateness(self, decision: Decision) -> float:
        """The seconds since the decision took effect. On the event clock no decision is late."""
        if not self.settings or self.settings.clock is not Clock.WALL:
            return 0
        return (time.time_ns() - decision.from_slot * self.settings.slot_nanoseconds) / SECOND

    def _forget_old_history(self) -> None:
        """Keep memory bounded while the whole stream is read."""
        for timetable in self.timetables.values():
            timetable.forget_before(timetable.from_slot - _LONGEST_LEAD)
