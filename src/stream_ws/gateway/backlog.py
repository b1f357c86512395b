"""Decisions that are too old for the gateway's memory, read from Kafka again for a stream that resumes or lags."""

import time
from collections.abc import Iterator
from typing import NamedTuple

from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import Connection
from stream_ws.kafka.reading import OffsetGone, Reader, spans
from stream_ws.kafka.recording import decode_decision
from stream_ws.scheduling.decisions import Decision

_PAGE_SIZE = 2000
_PATIENCE_SECONDS = 20


class Page(NamedTuple):
    decisions: list[Decision]  # They follow the `seq` that was asked for, without a gap. There is at least one.
    next_offset: int


def read_page(
    connection: Connection, partition: int, pool: str, after: int, latest: int, hint: int | None
) -> Page | None:
    """The first decisions after the `seq` `after`, or None if they have expired.

    `latest` is a later `seq` that is known to be committed. `hint` is the `next_offset` of the previous page. Without
    it the place must be searched for, because Kafka finds records by offset and other pools' decisions lie in between.
    """
    topic = connection.topics.allocations
    span = spans(connection, topic, [partition])[partition]
    # Each decision takes one offset, and at worst one more for its transaction's marker.
    distance = 2 * (latest - after) + 16 if hint is None else span.settled - hint
    with Reader(connection, topic) as reader:
        while True:
            start = max(span.settled - distance, span.start)
            try:
                page = _collect(_decisions_of(pool, reader, partition, start, span.settled), after)
            except OffsetGone:
                return None
            if page or start == span.start:
                return page
            distance = max(distance, 16) * 8


def _collect(found: Iterator[tuple[int, Decision]], after: int) -> Page | None:
    decisions: list[Decision] = []
    next_offset = 0
    for offset, decision in found:
        expected = after + len(decisions) + 1
        if decision.seq > expected or len(decisions) == _PAGE_SIZE:
            break
        if decision.seq == expected:
            decisions.append(decision)
            next_offset = offset + 1
    return Page(decisions, next_offset) if decisions else None


def _decisions_of(pool: str, reader: Reader, partition: int, start: int, end: int) -> Iterator[tuple[int, Decision]]:
    key = pool.encode()
    reader.stop(partition)
    reader.start(partition, start)
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while reader.positions[partition] < end:
        messages = reader.take(0.1).get(partition)
        if messages is not None:
            deadline = time.monotonic() + _PATIENCE_SECONDS
        elif time.monotonic() > deadline:
            raise StreamWsError("Kafka stopped answering while earlier decisions were read")
        for message in messages or ():
            if message.key() == key:
                yield message.offset() or 0, decode_decision(message)
