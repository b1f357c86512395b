"""Events into the events topic."""

import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TypeVar

from confluent_kafka import KafkaError, Message
from msgspec.structs import replace

from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import Connection
from stream_ws.kafka.producing import wait_for_room
from stream_ws.kafka.topics import TopicPlan, batch_bytes_for, ensure
from stream_ws.processing.events import Event, WireEvent, encode
from stream_ws.processing.settings import Limits
from stream_ws.processing.times import SECOND
from stream_ws.recordings.pool_clocks import PoolClocks
from stream_ws.scheduling.pool import DEFAULT_POOL

_DELIVERY_SECONDS = 60
_POLL_EVERY = 256  # events, after which the sender looks whether any has failed
_LONGEST_SLEEP_SECONDS = 60

Item = TypeVar("Item")
Sleep = Callable[[float], object]  # It may return a true value to end the wait, and with it the events.


def send(connection: Connection, events: Iterable[Event | WireEvent], plan: TopicPlan = TopicPlan()) -> int:  # noqa: B008
    """Returns how many events were sent, once Kafka has them all."""
    topic = connection.topics.events
    ensure(connection, [topic], plan)
    failures: list[KafkaError] = []

    def note_failure(error: KafkaError, _: Message) -> None:
        failures.append(error)

    # librdkafka fills batches of 1 MB, and does not split one that the topic refuses as too large.
    batch_bytes = batch_bytes_for(connection, topic)
    producer = connection.producer(
        {
            "on_delivery": note_failure,
            "message.timeout.ms": connection.config.get("message.timeout.ms", _DELIVERY_SECONDS * 1000),
            "batch.size": min(batch_bytes, int(connection.config.get("batch.size", batch_bytes))),
        }
    )
    sent = 0
    try:
        for event in events:
            key = (event.pool or DEFAULT_POOL).encode()
            wait_for_room(producer, partial(producer.produce, topic, encode(event), key))
            sent += 1
            if sent % _POLL_EVERY == 0:
                producer.poll(0)
            if failures:
                break
    finally:
        while len(producer) and not failures:
            producer.flush(0.2)
    if failures:
        raise StreamWsError(f"not all events reached {topic}: {connection.explain(failures[0])}")
    return sent


def with_slots(events: Iterable[Event], limits: Limits, slot_length: int) -> Iterator[Event]:
    """Write out the slots that a file leaves implicit, since in Kafka a record's timestamp would stand in for them."""
    clocks = PoolClocks(limits, slot_length)
    for event in events:
        stated = replace(event, slot=clocks.slot_of(event))
        clocks.advance(stated)
        yield stated


def paced(events: Iterable[Event], slot_length: int, speed: float, sleep: Sleep = time.sleep) -> Iterator[Event]:
    return in_their_slots(((event, event.slot or 0) for event in events), slot_length, speed, sleep)


def in_their_slots(
    items: Iterable[tuple[Item, int]], slot_length: int, speed: float, sleep: Sleep = time.sleep
) -> Iterator[Item]:
    """Each item when its slot comes, counted from the first one's, at `speed` times real time."""
    origin = None
    for item, slot in items:
        seconds = slot * slot_length / SECOND / speed
        if origin is None:
            origin = time.monotonic() - seconds
        due = origin + seconds
        while time.monotonic() < due:
            wait = max(due - time.monotonic(), 0)
            if sleep(min(wait, _LONGEST_SLEEP_SECONDS)):
                return
        yield item
