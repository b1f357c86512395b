"""Writes single events to the events topic without delay, and reports where each one landed."""

import threading
from collections.abc import Callable

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from stream_ws.client.dead_letters import EventPlace
from stream_ws.client.errors import NoAnswer
from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import Connection, is_permanent
from stream_ws.kafka.disposal import PATIENCE_SECONDS, discard

Report = Callable[[EventPlace | StreamWsError], None]

_SETTINGS = {
    "delivery.report.only.error": False,
    "linger.ms": 0,
    "batch.size": 16_000,  # This fits a topic with a small max.message.bytes.
    "message.timeout.ms": PATIENCE_SECONDS * 1000,
}
_FLUSH_SECONDS = 2


class EventProducer:
    """Any thread may `send`. One thread must call `deliver_reports` all the time."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._lock = threading.Lock()
        self._producer = connection.producer(_SETTINGS)
        self._suspect: Producer | None = None

    def send(self, pool: str, event: bytes, report: Report) -> None:
        def on_delivery(error: KafkaError | None, message: Message) -> None:
            if error:
                report(self._failure(producer, error))
            else:
                report(EventPlace(message.partition() or 0, message.offset() or 0))

        try:
            with self._lock:
                producer = self._producer
                producer.produce(self._connection.topics.events, event, pool.encode(), on_delivery=on_delivery)
        except BufferError:
            report(NoAnswer("too many events are waiting for Kafka"))
        except KafkaException as error:
            report(self._failure(producer, error.args[0]))

    def deliver_reports(self) -> None:
        try:
            self._producer.poll(0.2)
        except KafkaException:  # A fatal error is raised here.
            self._suspect = self._producer
        if self._suspect is self._producer:
            # After an outage a producer can be stuck for good, so one that has failed is not used again.
            with self._lock:
                failed, self._producer = self._producer, self._connection.producer(_SETTINGS)
            discard(failed)

    def close(self) -> None:
        self._producer.flush(_FLUSH_SECONDS)
        discard(self._producer)

    def _failure(self, producer: Producer, error: KafkaError) -> StreamWsError:
        cause = f"cannot write to {self._connection.topics.events}: {self._connection.explain(error)}"
        if is_permanent(error):
            return StreamWsError(cause)
        if producer is self._producer:
            self._suspect = producer
        return NoAnswer(cause)
