"""Checking that a partition still goes on from where a reader stopped.

An offset alone cannot show that. A log that an unclean election has cut short grows again, and then holds other
records at the same offsets. So a reader also keeps a fingerprint of the last record that it read.
"""

import time
from collections.abc import Callable

from confluent_kafka import KafkaError, KafkaException

from stream_ws.kafka.connection import Connection
from stream_ws.kafka.reading import OffsetGone, Reader, spans
from stream_ws.kafka.topic_checks import DataLoss
from stream_ws.processing.checkpoint import Fingerprint
from stream_ws.processing.fixed_settings import START_AFRESH

_READ_SECONDS = 15


def check_offset(connection: Connection, topic: str, partition: int, offset: int, remedy: str = START_AFRESH) -> None:
    """Stop unless reading can go on from `offset`."""
    span = spans(connection, topic, [partition])[partition]
    if offset < span.start:
        raise events_expired(topic, partition, remedy)
    if offset > span.end:
        raise DataLoss(
            f"{topic} partition {partition} ends at offset {span.end}, but was read up to {offset}, so it was cut "
            f"short or recreated and events are lost: {remedy}"
        )


def check_last_read(
    reader: Reader,
    partition: int,
    offset: int,
    last_read: Fingerprint,
    keep_going: Callable[[], object] = lambda: True,
    remedy: str = START_AFRESH,
) -> None:
    """Stop unless the last record before `offset` is still the one that was read. One that has expired passes.

    `reader` must be free to read the partition, and have the isolation with which the record was read. Raises
    `KafkaException` if Kafka does not answer, or if `keep_going` ends the wait.
    """
    deadline = time.monotonic() + _READ_SECONDS
    found: list[Fingerprint] = []
    reader.start(partition, last_read.offset)
    try:
        for messages in reader.until({partition: offset}, lambda: keep_going() and time.monotonic() < deadline):
            found += [Fingerprint.of(message) for message in messages if (message.offset() or 0) < offset]
        finished = reader.positions[partition] >= offset
    except OffsetGone:
        check_offset(reader.connection, reader.topic, partition, offset, remedy)
        return
    finally:
        reader.stop(partition)
    if not finished:
        check_offset(reader.connection, reader.topic, partition, offset, remedy)
        raise KafkaException(KafkaError(KafkaError._TIMED_OUT, f"{reader.topic} partition {partition} does not answer"))
    if found != [last_read]:
        raise DataLoss(
            f"{reader.topic} partition {partition} holds other records before offset {offset} than those that were "
            f"read, so it was cut short or recreated and events would be skipped: {remedy}"
        )


def events_expired(topic: str, partition: int, remedy: str = START_AFRESH) -> DataLoss:
    return DataLoss(
        f"events in {topic} partition {partition} expired or were deleted before they were scheduled, "
        f"so the table is out of date: {remedy}"
    )
