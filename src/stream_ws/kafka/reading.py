"""Reading committed records from chosen offsets, outside any group, and knowing when that is all of them.

An open transaction hides everything after its first record from a `read_committed` reader, which is then told that the
partition has ended. So the end to wait for comes from a look-up that ignores transactions. The last offsets may be
markers or compacted away, so it is reached by the reader's position, never by seeing a particular record.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple, Self

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import Connection, is_permanent
from stream_ws.kafka.disposal import PATIENCE_SECONDS, discard

LOOKUP_SECONDS = 15
BATCH = 5000


class Span(NamedTuple):
    """A partition's offsets."""

    start: int
    settled: int  # no transaction before this one is still open
    end: int


class OffsetGone(StreamWsError):
    """The next record to read is no longer in the topic."""

    def __init__(self, topic: str, partition: int) -> None:
        super().__init__(f"records of {topic} partition {partition} expired or were deleted before they were read")
        self.partition = partition


def spans(connection: Connection, topic: str, partitions: Iterable[int]) -> dict[int, Span]:
    return {partition: _span(connection, TopicPartition(topic, partition)) for partition in partitions}


def _span(connection: Connection, place: TopicPartition) -> Span:
    deadline = time.monotonic() + LOOKUP_SECONDS
    while True:
        try:
            start, settled = connection.watermarks(place, "read_committed")
            _, end = connection.watermarks(place, "read_uncommitted")
            return Span(start, settled, end)
        except KafkaException as error:  # a new or restarted partition has no leader for a moment
            if is_permanent(error.args[0]) or time.monotonic() > deadline:
                raise
            time.sleep(0.2)


class Reader:
    """Reads partitions of one topic. For one thread at a time."""

    def __init__(self, connection: Connection, topic: str) -> None:
        self.positions: dict[int, int] = {}  # partition -> the offset after all that has been taken
        self._connection = connection
        self._topic = topic
        self._silent: set[int] = set()  # partitions not heard from since they were started, or Kafka was down
        self._silent_since = 0.0
        self._consumer = self._connect()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        discard(self._consumer)

    def start(self, partition: int, offset: int) -> None:
        self.positions[partition] = offset
        self._consumer.incremental_assign([TopicPartition(self._topic, partition, offset)])
        self._silent.add(partition)
        self._silent_since = time.monotonic()

    def stop(self, partition: int) -> None:
        self._silent.discard(partition)
        if self.positions.pop(partition, None) is not None:
            self._consumer.incremental_unassign([TopicPartition(self._topic, partition)])

    def lag(self) -> int:
        """As of the latest fetch."""
        total = 0
        for partition, position in self.positions.items():
            _, end = self._consumer.get_watermark_offsets(TopicPartition(self._topic, partition), cached=True)
            total += max(end - position, 0)
        return total

    def take(self, timeout: float, most: int = BATCH) -> dict[int, list[Message]]:
        """Wait for a first record, then take what else is at hand. A partition that only moved on has an empty list."""
        messages = self._consumer.consume(1, timeout)
        if not messages and self._silent and time.monotonic() - self._silent_since > PATIENCE_SECONDS:
            self._reconnect()
        if messages and most > 1:
            messages += self._consumer.consume(most - 1, 0)
        taken: dict[int, list[Message]] = {}
        for message in messages:
            partition, offset = message.partition() or 0, message.offset() or 0
            if (error := message.error()) and error.code() != KafkaError._PARTITION_EOF:
                self._raise_if_lasting(error, partition)
            elif offset >= self.positions.get(partition, offset + 1):
                self._silent.discard(partition)
                if not error:
                    self.positions[partition] = offset + 1
                    taken.setdefault(partition, []).append(message)
                elif offset > self.positions[partition]:
                    self.positions[partition] = offset
                    taken.setdefault(partition, [])
        return taken

    def until(
        self, ends: Mapping[int, int], keep_going: Callable[[], object] = lambda: True
    ) -> Iterator[list[Message]]:
        """Records, until every partition's position has reached its end. The last batch may run past it."""
        while any(self.positions[partition] < end for partition, end in ends.items()) and keep_going():
            yield from self.take(0.1).values()

    def _connect(self) -> Consumer:
        return self._connection.consumer({"error_cb": self._note_error})

    def _note_error(self, error: KafkaError) -> None:
        if error.code() == KafkaError._ALL_BROKERS_DOWN:
            self._silent_since = self._silent_since if self._silent else time.monotonic()
            self._silent.update(self.positions)

    def _reconnect(self) -> None:
        """A new consumer that is well answers for every partition at once, with a record or the partition's end."""
        discard(self._consumer)
        self._consumer = self._connect()
        for partition, offset in self.positions.items():
            self.start(partition, offset)

    def _raise_if_lasting(self, error: KafkaError, partition: int) -> None:
        if error.code() in (KafkaError._AUTO_OFFSET_RESET, KafkaError.OFFSET_OUT_OF_RANGE):
            raise OffsetGone(self._topic, partition)
        if error.fatal() or is_permanent(error) or error.code() == KafkaError._BAD_COMPRESSION:
            raise StreamWsError(f"cannot read {self._topic}: {self._connection.explain(error)}")
