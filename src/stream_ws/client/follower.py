"""A timetable kept current from Kafka."""

import time
from collections.abc import Mapping
from typing import Self

from stream_ws.client.catching_up import deployment_settings, load, table_partitions
from stream_ws.client.notices import Gap, Late, Refused, refusal_in
from stream_ws.client.timetable import SequenceGap, Timetable
from stream_ws.kafka.connection import DEFAULT_PREFIX, DEFAULT_SERVERS, Connection
from stream_ws.kafka.reading import OffsetGone, Reader, spans
from stream_ws.kafka.recording import decode_decision
from stream_ws.kafka.table_reading import read_table
from stream_ws.kafka.topics import require
from stream_ws.processing.fixed_settings import FixedSettings
from stream_ws.processing.routing import home_partition
from stream_ws.processing.settings import Clock
from stream_ws.processing.table import Snapshot
from stream_ws.processing.times import SECOND, parse_duration
from stream_ws.scheduling.decisions import Decision
from stream_ws.scheduling.pool import DEFAULT_POOL

News = Decision | Gap | Late | Refused


class Follower(Timetable):
    """One pool's timetable, from the slot under way onwards. For one thread at a time.

    Creating one blocks until it has caught up, and raises `StreamWsError` if Kafka or the topics are not there. After
    that it changes only within `poll`. `config` holds librdkafka properties. `slot` counts only where no table states
    the slot's length, as with the Faust engine. With `refusals`, `poll` also reports the pool's dead letters.
    """

    pool: str

    def __init__(
        self,
        pool: str = DEFAULT_POOL,
        bootstrap_servers: str = DEFAULT_SERVERS,
        prefix: str = DEFAULT_PREFIX,
        config: Mapping[str, str] | None = None,
        *,
        slot: str = "1s",
        refusals: bool = False,
    ) -> None:
        super().__init__(pool)
        self._connection = connection = Connection(bootstrap_servers, prefix, config)
        self._assumed_slot_length = parse_duration(slot)
        partitions = require(connection, connection.topics.allocations)
        self._ground: FixedSettings | None = deployment_settings(connection)
        in_use = self._ground.allocation_partitions if self._ground else partitions
        self._partition = home_partition(pool, in_use)
        self._table_partitions = table_partitions(connection)
        self._letters = self._watch_dead_letters() if refusals else None
        self._reader = Reader(connection, connection.topics.allocations)
        self._unreported = self._catch_up()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._reader.close()
        if self._letters:
            self._letters.close()

    @property
    def clock(self) -> Clock | None:
        """The deployment's clock, once its table states it."""
        return self._ground.clock if self._ground else None

    @property
    def slot_length(self) -> int:
        """In nanoseconds."""
        return self._ground.slot_nanoseconds if self._ground else self._assumed_slot_length

    def current_slot(self) -> int:
        return time.time_ns() // self.slot_length

    def seconds_until(self, slot: int) -> float:
        """Negative once the slot has begun."""
        return (slot * self.slot_length - time.time_ns()) / SECOND

    def poll(self, timeout: float = 0.0) -> list[News]:
        """Wait up to `timeout` seconds for decisions and apply them. Returns the new ones, with any notices."""
        news, self._unreported = self._unreported, []
        # A caller that is about to serve the slot which has just ended still gets the right answer for it.
        self.forget_before(self.current_slot() - 1)
        news += self._read(0 if news else max(timeout, 0))
        for letters in self._letters.take(0).values() if self._letters else ():
            news += filter(None, (refusal_in(letter, self.pool) for letter in letters))
        return news

    def _read(self, timeout: float) -> list[News]:
        try:
            messages = self._reader.take(timeout).get(self._partition, [])
        except OffsetGone:
            return [Gap(self.seq + 1, None, bool(self._table_partitions)), *self._catch_up()]
        news: list[News] = []
        key = self.pool.encode()
        for decision in (decode_decision(message) for message in messages if message.key() == key):
            try:
                if not self.apply(decision):
                    continue
            except SequenceGap as gap:
                news.append(Gap(gap.expected, gap.received, bool(self._table_partitions)))
                if self._table_partitions:
                    return news + self._catch_up()
                self._add(decision)
            news.append(decision)
            if self._table_partitions and not self._ground:
                self._ground = deployment_settings(self._connection)
            if self.clock is Clock.WALL and (wait := self.seconds_until(decision.from_slot)) < 0:
                news.append(Late(decision, -wait))
        return news

    def _catch_up(self) -> list[News]:
        """Returns the gaps that it meets."""
        connection, partition = self._connection, self._partition
        span = spans(connection, connection.topics.allocations, [partition])[partition]
        self._reader.stop(partition)
        self._reader.start(partition, span.settled if self._table_partitions else span.start)
        if self._table_partitions:
            read_table(connection, home_partition(self.pool, self._table_partitions), snapshot := Snapshot(self.pool))
            load(self, snapshot)
            self._ground = snapshot.checkpoint.ground if snapshot.checkpoint else self._ground
            return []
        gaps: list[News] = []
        while self._reader.positions[partition] < span.settled:
            gaps += [item for item in self._read(0.1) if isinstance(item, Gap)]
            self.forget_before(self.current_slot() - 1)
        return gaps

    def _watch_dead_letters(self) -> Reader:
        topic = self._connection.topics.dead_letters
        reader = Reader(self._connection, topic)
        for partition, span in spans(self._connection, topic, range(require(self._connection, topic))).items():
            reader.start(partition, span.settled)
        return reader
