"""Reading the table topic: a partition whole, or just the ground that its latest checkpoint states."""

import time
from collections.abc import Callable

from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import Connection
from stream_ws.kafka.reading import Reader, Span, spans
from stream_ws.processing.checkpoint import CHECKPOINT_KEY, decode_checkpoint
from stream_ws.processing.fixed_settings import FixedSettings
from stream_ws.processing.table import Snapshot

_TAIL = 16  # offsets first searched for a checkpoint; the last transaction's is right before its marker
_QUIET_SECONDS = 0.5
_PEEK_SECONDS = 60


def read_table(
    connection: Connection, partition: int, snapshot: Snapshot, keep_going: Callable[[], object] = lambda: True
) -> None:
    """Add a partition's committed rows to `snapshot`: all there are now, and up to the end of a transaction."""
    topic = connection.topics.schedule
    span = spans(connection, topic, [partition])[partition]
    if span.start == span.end:
        return
    with Reader(connection, topic) as reader:
        reader.start(partition, span.start)
        whole, latest = True, time.monotonic()
        while keep_going() and (reader.positions[partition] < span.end or not whole):
            if messages := reader.take(0.1).get(partition):
                for message in messages:
                    snapshot.add(message.key(), message.value())
                    whole = message.key() == CHECKPOINT_KEY
                    if whole and (message.offset() or 0) >= span.end:
                        return
                latest = time.monotonic()
            elif not whole and time.monotonic() - latest > _QUIET_SECONDS:
                # Only a record from elsewhere can follow the last checkpoint. Do not wait for ever behind it.
                whole = reader.positions[partition] >= spans(connection, topic, [partition])[partition].end


def stored_settings(connection: Connection, partitions: int) -> FixedSettings | None:
    """The ground of any checkpoint. A partition that has none cannot tell by itself that the ground has changed."""
    topic = connection.topics.schedule
    with Reader(connection, topic) as reader:
        for partition, span in spans(connection, topic, range(partitions)).items():
            if ground := _ground_in_tail(reader, partition, span):
                return ground
    return None


def _ground_in_tail(reader: Reader, partition: int, span: Span) -> FixedSettings | None:
    deadline = time.monotonic() + _PEEK_SECONDS
    start, tail = span.settled, _TAIL
    while start > span.start:
        start, tail = max(span.start, span.settled - tail), tail * 16
        reader.start(partition, start)
        for messages in reader.until({partition: span.settled}, lambda: time.monotonic() < deadline):
            for message in messages:
                if message.key() == CHECKPOINT_KEY:
                    return decode_checkpoint(message.value() or b"").ground
        reader.stop(partition)
        if time.monotonic() > deadline:
            raise StreamWsError(f"Kafka stopped answering while partition {partition} of the table was read")
    return None
