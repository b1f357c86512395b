"""Committed events and decisions back out of Kafka, each once and in order within its pool."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

from confluent_kafka import Message
from msgspec.structs import replace

from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import Connection
from stream_ws.kafka.reading import Reader, spans
from stream_ws.kafka.topics import require
from stream_ws.processing.events import Event, WireEvent, decode_wire, resolve_event
from stream_ws.processing.mapping.keys import KeyFormat, plain_key
from stream_ws.processing.records import entry_timestamp, forwarded_from, slot_of_timestamp
from stream_ws.processing.routing import home_partition
from stream_ws.processing.ticks import worker_tick
from stream_ws.processing.times import SECOND, is_duration
from stream_ws.scheduling.decisions import DECISION_DECODER, Decision
from stream_ws.scheduling.refusals import Refusal

_STALL_POLLS = 1200  # At 0.1 s each, this is longer than a transaction stays open.

KeepGoing = Callable[[], bool]


class _Entrance(NamedTuple):
    """A pool, and a partition through which events for it have entered the topic."""

    pool: str
    partition: int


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
    partitions = range(require(connection, topic)) if starts is None else starts
    found = spans(connection, topic, partitions)
    with Reader(connection, topic) as reader:

        def is_before_end() -> bool:
            return any(reader.positions[partition] < span.end for partition, span in found.items())

        for partition, span in found.items():
            reader.start(partition, max(span.start, starts[partition] if starts else 0))
        keep_going = follow or is_before_end
        empty_polls = 0
        while keep_going():
            taken = reader.take(0.1)
            empty_polls = 0 if taken or follow else empty_polls + 1
            if empty_polls > _STALL_POLLS:
                raise StreamWsError(f"cannot read {topic} to its end: Kafka is down, or a transaction stays open")
            for messages in taken.values():
                yield from messages


def recorded_decisions(connection: Connection, follow: KeepGoing | None = None) -> Iterator[Decision]:
    """The decisions, without the repeats that the Faust engine may write."""
    latest: dict[str, int] = {}
    for decision in map(decode_decision, committed(connection, connection.topics.allocations, follow)):
        if decision.seq > latest.get(decision.pool, 0):
            latest[decision.pool] = decision.seq
            yield decision


def recorded_events(
    connection: Connection,
    slot_length: int | None,
    follow: KeepGoing | None = None,
    key_format: KeyFormat = KeyFormat.TEXT,
    by_timestamp: bool = False,
) -> Iterator[Event | Malformed]:
    """The events in the order in which a worker takes them. `event_in` explains the arguments."""
    decode = partial(event_in, slot_length=slot_length, key_format=key_format, by_timestamp=by_timestamp)
    return _in_serving_order(connection, decode, follow)


def event_in(
    message: Message, slot_length: int | None, key_format: KeyFormat = KeyFormat.TEXT, by_timestamp: bool = False
) -> Event:
    """A record of the events topic. With `by_timestamp`, its slot is when it entered the topic, whatever it states.

    Without a `slot_length`, times become slots of a second, and a window or lease that is a duration stays that text.
    Such an event is fit only to be written to a log.
    """
    wire = decode_wire(message.value())
    durations = {} if slot_length else _durations_in(wire)
    slot_length = slot_length or SECOND
    one_slot_each = replace(wire, **dict.fromkeys(durations, 1)) if durations else wire
    event = resolve_event(one_slot_each, slot_length, plain_key(message.key(), key_format))
    for name, text in durations.items():
        if getattr(event, name) == 1:  # Otherwise this type of event has no use for the field.
            setattr(event, name, text)
    if event.slot is None or by_timestamp:
        event.slot = slot_of_timestamp(entry_timestamp(message, forwarded_from(message)), slot_length)
    return event


def _durations_in(wire: WireEvent) -> dict[str, str]:
    return {name: value for name, value in (("window", wire.window), ("lease", wire.lease)) if is_duration(value)}


def _in_serving_order(
    connection: Connection, decode: Callable[[Message], Event], follow: KeepGoing | None
) -> Iterator[Event | Malformed]:
    """Events as their pools' home partitions hold them. A stray, which entered elsewhere, counts where it came home."""
    topic = connection.topics.events
    partitions = require(connection, topic)
    forwarded: dict[_Entrance, int] = {}  # the latest offset that has reached home
    strays: dict[_Entrance, range] = {}  # the offsets within which the pool's strays lie
    for message, event in _decoded(committed(connection, topic, follow), decode):
        if isinstance(event, Malformed):
            yield event
            continue
        entrance = _Entrance(event.pool, message.partition() or 0)
        offset = message.offset() or 0
        source = forwarded_from(message)
        if home_partition(entrance.pool, partitions) != entrance.partition:
            first = strays[entrance].start if entrance in strays else offset
            strays[entrance] = range(first, offset + 1)
        elif source is None:
            yield event
        elif source.offset > forwarded.get(_Entrance(entrance.pool, source.partition), -1):
            forwarded[_Entrance(entrance.pool, source.partition)] = source.offset
            yield event
    # The strays that no worker has forwarded yet would reach their homes after all of the above.
    waiting = {
        entrance: range(max(offsets.start, forwarded.get(entrance, -1) + 1), offsets.stop)
        for entrance, offsets in strays.items()
    }
    yield from _events_at(connection, waiting, decode)


def _events_at(
    connection: Connection, wanted: Mapping[_Entrance, range], decode: Callable[[Message], Event]
) -> Iterator[Event]:
    starts: dict[int, int] = {}
    for entrance, offsets in wanted.items():
        if offsets:
            starts[entrance.partition] = min(offsets.start, starts.get(entrance.partition, offsets.start))
    if not starts:
        return
    for message, event in _decoded(committed(connection, connection.topics.events, starts=starts), decode):
        if isinstance(event, Malformed):
            continue
        if message.offset() in wanted.get(_Entrance(event.pool, message.partition() or 0), ()):
            yield event


def _decoded(
    messages: Iterator[Message], decode: Callable[[Message], Event]
) -> Iterator[tuple[Message, Event | Malformed]]:
    """The ticks that workers write for themselves are left out, since in a log they would pass for a producer's."""
    for message in messages:
        try:
            event = decode(message)
        except Refusal as refusal:
            yield message, Malformed(message.partition() or 0, message.offset() or 0, str(refusal))
            continue
        if event.type != "tick" or worker_tick(message) is None:
            yield message, event
