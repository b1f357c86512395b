"""Committed events and decisions back out of Kafka, each once and in order within its pool."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from confluent_kafka import Message

from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import Connection
from stream_ws.kafka.reading import Reader, spans
from stream_ws.kafka.topics import require
from stream_ws.processing.events import Event, decode_event
from stream_ws.processing.records import entry_timestamp, forwarded_from, slot_of_timestamp
from stream_ws.processing.routing import home_partition
from stream_ws.scheduling.decisions import DECISION_DECODER, Decision
from stream_ws.scheduling.limits import Refusal

_STALL_POLLS = 1200  # of 0.1 s: longer than a transaction stays open

KeepGoing = Callable[[], bool]


class Malformed(NamedTuple):
    partition: int
    offset: int
    reason: str


def decode_decision(message: Message) -> Decision:
    try:
        return DECISION_DECODER.decode(message.value() or b"")
    except (ValueError, RecursionError) as error:
        place = f"{message.topic()} partition {message.partition()} offset {message.offset()}"
        raise StreamWsError(f"the record at {place} is not a decision: {error}") from None


def committed(
    connection: Connection, topic: str, follow: KeepGoing | None = None, starts: Mapping[int, int] | None = None
) -> Iterator[Message]:
    """A topic from its start, or from `starts`: up to its present end, or with `follow` for as long as that says."""
    found = spans(connection, topic, range(require(connection, topic)) if starts is None else starts)
    with Reader(connection, topic) as reader:
        for partition, span in found.items():
            reader.start(partition, max(span.start, starts[partition] if starts else 0))
        idle = 0
        while follow() if follow else any(reader.positions[number] < span.end for number, span in found.items()):
            taken = reader.take(0.1)
            idle = 0 if taken or follow else idle + 1
            if idle > _STALL_POLLS:
                raise StreamWsError(f"cannot read {topic} to its end: Kafka is down, or a transaction stays open")
            for messages in taken.values():
                yield from messages


def recorded_decisions(connection: Connection, follow: KeepGoing | None = None) -> Iterator[Decision]:
    """Without the repeats that the Faust engine may write."""
    latest: dict[str, int] = {}
    for decision in map(decode_decision, committed(connection, connection.topics.allocations, follow)):
        if decision.seq > latest.get(decision.pool, 0):
            latest[decision.pool] = decision.seq
            yield decision


def recorded_events(
    connection: Connection, slot_length: int, follow: KeepGoing | None = None
) -> Iterator[Event | Malformed]:
    """Events as their home partitions hold them, which is the order in which a worker takes them."""
    topic = connection.topics.events
    partitions = require(connection, topic)
    forwarded: dict[tuple[str, int], int] = {}  # (pool, source partition) -> the latest offset that reached home
    strays: dict[tuple[str, int], range] = {}  # -> the offsets within which the pool's events are found there
    for message, event in _decoded(committed(connection, topic, follow), slot_length):
        partition, offset = message.partition() or 0, message.offset() or 0
        if isinstance(event, Malformed):
            yield event
        elif home_partition(event.pool, partitions) != partition:
            seen = strays.get((event.pool, partition))
            strays[event.pool, partition] = range(seen.start if seen else offset, offset + 1)
        elif not (source := forwarded_from(message)):
            yield event
        elif source.offset > forwarded.get((event.pool, source.partition), -1):
            forwarded[event.pool, source.partition] = source.offset
            yield event
    # What no worker has forwarded yet would reach its home after all of the above.
    waiting = {key: range(max(at.start, forwarded.get(key, -1) + 1), at.stop) for key, at in strays.items()}
    starts: dict[int, int] = {}
    for (_, partition), offsets in waiting.items():
        if offsets:
            starts[partition] = min(offsets.start, starts.get(partition, offsets.start))
    for message, event in _decoded(committed(connection, topic, starts=starts), slot_length) if starts else ():
        if isinstance(event, Event) and message.offset() in waiting.get((event.pool, message.partition() or 0), ()):
            yield event


def _decoded(messages: Iterator[Message], slot_length: int) -> Iterator[tuple[Message, Event | Malformed]]:
    for message in messages:
        try:
            event = decode_event(message.value(), slot_length, message.key())
            if event.slot is None:
                timestamp = entry_timestamp(message, forwarded_from(message))
                event.slot = slot_of_timestamp(timestamp, slot_length)
        except Refusal as refusal:
            yield message, Malformed(message.partition() or 0, message.offset() or 0, str(refusal))
            continue
        yield message, event
