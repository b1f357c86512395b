"""Sending one event, and waiting until a worker has served or refused it."""

import time

from confluent_kafka import KafkaError, Message

from stream_ws.client.dead_letters import EventPlace
from stream_ws.client.notices import header_text, read_dead_letter
from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import Connection
from stream_ws.kafka.disposal import discard
from stream_ws.kafka.reading import Reader, spans
from stream_ws.kafka.recording import committed
from stream_ws.kafka.topics import require
from stream_ws.operations.stored import StoredTable
from stream_ws.processing.checkpoint import decode_checkpoint
from stream_ws.processing.events import WireEvent, encode
from stream_ws.processing.routing import home_partition
from stream_ws.scheduling.refusals import MALFORMED, Refusal

_DELIVERY_SECONDS = 30


def request(table: StoredTable, pool: str, event: WireEvent, seconds: float) -> None:
    """Raises `Refusal` if a worker refuses the event, and `StreamWsError` if none answers within `seconds`.

    An event that is served may cause no decision. So what shows that it has been dealt with is a checkpoint past it.
    """
    connection = table.connection
    partition = home_partition(pool, table.partitions)
    letters = connection.topics.dead_letters
    letters_before = spans(connection, letters, range(require(connection, letters)))
    with Reader(connection, table.topic) as reader:
        reader.start(partition, spans(connection, table.topic, [partition])[partition].settled)
        place = _produce(connection, partition, pool, event)
        if not _await_checkpoint(table, reader, place, seconds):
            raise StreamWsError(
                f"no worker has answered within {seconds:g}s. The {event.type} is in {connection.topics.events}, and "
                "will be served when a worker reaches it: check that one is running"
            )
    starts = {number: span.settled for number, span in letters_before.items()}
    for letter in committed(connection, letters, starts=starts):
        # The letter of a record from a source topic has a `topic` header, and names its place in that topic.
        origin = [header_text(letter, name) for name in ("topic", "partition", "offset")]
        if origin == [None, str(place.partition), str(place.offset)]:
            _, refused = read_dead_letter(letter)
            raise Refusal(refused.reason, refused.code or MALFORMED)


def _produce(connection: Connection, partition: int, pool: str, event: WireEvent) -> EventPlace:
    topic = connection.topics.events
    reports: list[tuple[KafkaError | None, Message]] = []
    producer = connection.producer(
        {"delivery.report.only.error": False, "message.timeout.ms": _DELIVERY_SECONDS * 1000}
    )
    try:
        producer.produce(topic, encode(event), pool.encode(), partition, on_delivery=lambda *both: reports.append(both))
        while not reports:
            producer.poll(0.1)
    finally:
        discard(producer)
    error, message = reports[0]
    if error:
        raise StreamWsError(f"cannot write to {topic}: {connection.explain(error)}")
    return EventPlace(partition, message.offset() or 0)


def _await_checkpoint(table: StoredTable, reader: Reader, place: EventPlace, seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        for message in reader.take(0.1).get(place.partition, []):
            if table.is_checkpoint(message) and decode_checkpoint(message.value() or b"").offset > place.offset:
                return True
    return False
