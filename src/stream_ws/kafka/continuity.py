"""Checking that a partition still goes on from where a reader stopped.

An offset alone cannot show that. A log that an unclean election has cut short grows again, and then holds other
records at the same offsets. So a reader also keeps a fingerprint of the last record that it read.
"""

import time
from collections.abc import Callable

from confluent_kafka import KafkaError, KafkaException, Message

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
    try:
        records = records_between(reader, partition, last_read.offset, offset, keep_going)
    except OffsetGone:
        check_offset(reader.connection, reader.topic, partition, offset, remedy)
        return
    except KafkaException:
        check_offset(reader.connection, reader.topic, partition, offset, remedy)
        raise
    if list(map(Fingerprint.of, records)) != [last_read]:
        raise DataLoss(
            f"{reader.topic} partition {partition} holds other records before offset {offset} than those that were "
            f"read, so it was cut short or recreated and events would be skipped: {remedy}"
        )


def records_between(
    reader: Reader, partition: int, first: int, end: int, keep_going: Callable[[], object] = lambda: True
) -> list[Message]:
    """The records from offset `first` up to, but without, `end`. Raises `OffsetGone` or `KafkaException`."""
    deadline = time.monotonic() + _READ_SECONDS
    records: list[Message] = []
    reader.start(partition, first)
    try:
        for messages in reader.until({partition: end}, lambda: keep_going() and time.monotonic() < deadline):
            records += [message for message in messages if (message.offset() or 0) < end]
        if reader.positions[partition] < end:
            silence = f"{reader.topic} partition {partition} does not answer"
            raise KafkaException(KafkaError(KafkaError._TIMED_OUT, silence))
    finally:
        reader.stop(partition)
    return records


def events_expired(topic: str, partition: int, remedy: str = START_AFRESH) -> DataLoss:
    return DataLoss(
        f"events in {topic} partition {partition} expired or were deleted before they were scheduled, "
        f"so the table is out of date: {remedy}"
    )
