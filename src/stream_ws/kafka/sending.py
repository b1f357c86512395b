"""Events into the events topic."""

import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial

from confluent_kafka import KafkaError, Message
from msgspec.structs import replace

from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import Connection
from stream_ws.kafka.producing import wait_for_room
from stream_ws.kafka.topics import TopicPlan, ensure
from stream_ws.processing.events import Event, encode
from stream_ws.processing.settings import Limits
from stream_ws.processing.times import SECOND
from stream_ws.recordings.roster import Roster

_DELIVERY_SECONDS = 60
_POLL_EVERY = 256


def send(connection: Connection, events: Iterable[Event], plan: TopicPlan = TopicPlan()) -> int:  # noqa: B008
    """Returns how many were sent, once Kafka has them all."""
    topic = connection.topics.events
    ensure(connection, [topic], plan)
    failures: list[KafkaError] = []

    def note_failure(error: KafkaError, _: Message) -> None:
        failures.append(error)

    timeout = connection.config.get("message.timeout.ms", _DELIVERY_SECONDS * 1000)
    producer = connection.producer({"on_delivery": note_failure, "message.timeout.ms": timeout})
    sent = 0
    try:
        for sent, event in enumerate(events, 1):
            wait_for_room(producer, partial(producer.produce, topic, encode(event), event.pool.encode()))
            if sent % _POLL_EVERY == 0 and producer.poll(0) and failures:
                break
    finally:
        while not failures and producer.flush(0.2):
            pass
    if failures:
        raise StreamWsError(f"not all events reached {topic}: {connection.explain(failures[0])}")
    return sent


def with_slots(events: Iterable[Event], limits: Limits, slot_length: int) -> Iterator[Event]:
    """Write out the slots that a file leaves implicit, since in Kafka a record's timestamp would stand in for them."""
    roster = Roster(limits, slot_length)
    for event in events:
        stated = replace(event, slot=roster.slot_of(event))
        if roster.is_round(stated) and not roster.is_jump(stated):
            roster.accept(stated)
        yield stated


def paced(
    events: Iterable[Event], slot_length: int, speed: float, sleep: Callable[[float], object] = time.sleep
) -> Iterator[Event]:
    """Each event when its slot comes, counted from the first one's, at `speed` times real time."""
    origin = None
    for event in events:
        at = (event.slot or 0) * slot_length / SECOND / speed
        origin = time.monotonic() - at if origin is None else origin
        while (wait := origin + at - time.monotonic()) > 0:
            if sleep(min(wait, 60)):
                return
        yield event
