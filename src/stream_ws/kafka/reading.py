"""Reading committed records from chosen offsets, outside any group, and knowing when that is all of them.

An open transaction hides everything after its first record from a `read_committed` reader, which is then told that the
partition has ended. So the end to wait for comes from a look-up that ignores transactions. The last offsets may be
markers or compacted away, so it is reached by the reader's position, never by seeing a particular record.
"""

import time
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple, Self

from confluent_kafka import Consumer, KafkaError, Message, TopicPartition

from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import Connection, Isolation, is_permanent
from stream_ws.kafka.disposal import PATIENCE_SECONDS, discard
from stream_ws.kafka.metadata import NotAllowed
from stream_ws.kafka.retries import retry, warn
from stream_ws.kafka.runs import runs_of
from stream_ws.kafka.stalls import StallWatch

LOOKUP_SECONDS = 20
BATCH = 5000

_LOOK_SECONDS = 1
_OFFSET_GONE = (KafkaError._AUTO_OFFSET_RESET, KafkaError._LOG_TRUNCATION, KafkaError.OFFSET_OUT_OF_RANGE)


class Span(NamedTuple):
    """A partition's offsets."""

    start: int
    settled: int  # No transaction before this offset is still open. Kafka calls it the last stable offset.
    end: int


class OffsetGone(StreamWsError):
    """The next record to read is no longer in the topic."""

    def __init__(self, topic: str, partition: int, offset: int = 0) -> None:
        super().__init__(f"records of {topic} partition {partition} expired or were deleted before they were read")
        self.topic = topic
        self.partition = partition
        self.offset = offset


def spans(connection: Connection, topic: str, partitions: Iterable[int]) -> dict[int, Span]:
    return {partition: _span(connection, TopicPartition(topic, partition)) for partition in partitions}


def _span(connection: Connection, place: TopicPartition) -> Span:
    began = time.monotonic()

    def look_up() -> Span:
        # A request to a leader that has died waits out its whole timeout, so the first attempts get a short one.
        seconds = 1 + (time.monotonic() - began) / 4
        start, settled = connection.watermarks(place, "read_committed", seconds)
        _, end = connection.watermarks(place, "read_uncommitted", seconds)
        return Span(start, settled, end)

    # A new or restarted partition has no leader for a moment.
    return retry(connection, f"look up the offsets of {place.topic}", look_up, LOOKUP_SECONDS)


class Reader:
    """Reads partitions of one topic. Only one thread may use it at a time."""

    def __init__(self, connection: Connection, topic: str, isolation: Isolation = "read_committed") -> None:
        self.connection = connection
        self.topic = topic
        self.positions: dict[int, int] = {}  # For each partition, this is the offset after all that has been taken.
        self.interruptions = 0  # This counts connection errors. A log may have been cut short during any of them.
        self._isolation = isolation
        # These partitions have not answered since they were started, or since all brokers were down.
        self._silent: set[int] = set()
        self._silent_since = 0.0
        self._latest_error: KafkaError | None = None
        self._gone: set[int] = set()  # `take` has yet to raise `OffsetGone` for these partitions.
        self._stall_watch = StallWatch(topic)
        self._looked_at = time.monotonic()  # This is when the stall watch was last told the positions.
        self._consumer = self._connect()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        discard(self._consumer)

    def start(self, partition: int, offset: int) -> None:
        self.positions[partition] = offset
        self._consumer.incremental_assign([TopicPartition(self.topic, partition, offset)])
        self._silent.add(partition)
        self._silent_since = time.monotonic()

    def stop(self, partition: int) -> None:
        self._silent.discard(partition)
        self._gone.discard(partition)
        self._stall_watch.forget(partition)
        if self.positions.pop(partition, None) is not None:
            self._consumer.incremental_unassign([TopicPartition(self.topic, partition)])

    @property
    def all_answered(self) -> bool:
        """Whether every partition has given a record, or has said that it has none."""
        return not self._silent

    def lag(self) -> int:
        """How many offsets remained to be read at the latest fetch."""
        return sum(max(self._known_end(partition) - position, 0) for partition, position in self.positions.items())

    def take(self, timeout: float, most: int = BATCH) -> dict[int, list[Message]]:
        """Wait for a first record, then take what else is at hand, by partition.

        A partition whose position only passed transaction markers has an empty list. `OffsetGone` is raised only when
        no record has been taken, so the caller can go on with the other partitions.
        """
        taken = {} if self._gone else self._group(self._consume(timeout, most))
        if self._gone and not taken:
            partition = self._gone.pop()
            raise OffsetGone(self.topic, partition, self.positions[partition])
        self._look_for_stalls()
        return taken

    def until(
        self, ends: Mapping[int, int], keep_going: Callable[[], object] = lambda: True
    ) -> Iterator[list[Message]]:
        """Records, until every partition's position has reached its end. The last batch may run past it."""
        while any(self.positions[partition] < end for partition, end in ends.items()) and keep_going():
            yield from self.take(0.1).values()

    def _known_end(self, partition: int) -> int:
        """The partition's end as of the latest fetch, with open transactions. It is negative before the first fetch."""
        _, end = self._consumer.get_watermark_offsets(TopicPartition(self.topic, partition), cached=True)
        return end

    def _look_for_stalls(self) -> None:
        if time.monotonic() - self._looked_at < _LOOK_SECONDS:
            return
        self._looked_at = time.monotonic()
        for partition, position in self.positions.items():
            self._stall_watch.note(partition, position, self._known_end(partition))

    def _consume(self, timeout: float, most: int) -> list[Message]:
        messages = self._consumer.consume(1, timeout)
        if not messages and self._silent and time.monotonic() - self._silent_since > PATIENCE_SECONDS:
            self._reconnect()
        if messages and most > 1:
            messages += self._consumer.consume(most - 1, 0)
        return messages

    def _group(self, messages: list[Message]) -> dict[int, list[Message]]:
        """Sort records by partition, and advance the positions past them."""
        taken: dict[int, list[Message]] = {}
        for run in runs_of(messages):
            partition = run[0].partition() or 0
            error = run[0].error()
            if error and error.code() != KafkaError._PARTITION_EOF:
                self._note_fetch_error(error, partition)
                continue
            position = self.positions.get(partition)
            last_offset = run[-1].offset() or 0
            # What lies before the position was fetched before the partition was stopped or moved.
            if position is None or last_offset < position:
                continue
            self._silent.discard(partition)
            if not error:
                self.positions[partition] = last_offset + 1
                first_new = bisect_left(run, position, key=lambda record: record.offset() or 0)
                taken.setdefault(partition, []).extend(run[first_new:])
            elif last_offset > position:
                self.positions[partition] = last_offset
                taken.setdefault(partition, [])
        return taken

    def _connect(self) -> Consumer:
        return self.connection.consumer({"error_cb": self._note_client_error, "isolation.level": self._isolation})

    def _reconnect(self) -> None:
        """Replace the consumer. A healthy one answers for every partition at once, with a record or with its end."""
        cause = self.connection.explain(self._latest_error) if self._latest_error else "no answer"
        warn("cannot read a topic; connecting again", topic=self.topic, cause=cause)
        self.interruptions += 1
        self._latest_error = None
        discard(self._consumer)
        self._consumer = self._connect()
        for partition, offset in self.positions.items():
            self.start(partition, offset)

    def _note_client_error(self, error: KafkaError) -> None:
        self.interruptions += 1
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            self._latest_error = error
            return
        if not self._silent:
            self._silent_since = time.monotonic()
        self._silent.update(self.positions)

    def _note_fetch_error(self, error: KafkaError, partition: int) -> None:
        if error.code() in _OFFSET_GONE:
            if partition in self.positions:
                self._gone.add(partition)
        elif error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
            raise NotAllowed(f"Kafka does not allow this user to read the topic {self.topic}: allow Read on it")
        elif error.fatal() or is_permanent(error) or error.code() == KafkaError._BAD_COMPRESSION:
            raise StreamWsError(f"cannot read {self.topic}: {self.connection.explain(error)}")
        else:
            warn("cannot read a topic; trying again", topic=self.topic, cause=self.connection.explain(error))
