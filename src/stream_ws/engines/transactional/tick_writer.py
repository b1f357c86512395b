"""Writing a worker's ticks, and learning from their acknowledgements whether clients have been able to renew."""

from functools import partial

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from stream_ws.engines.transactional.pacing import Now
from stream_ws.kafka.connection import Connection
from stream_ws.kafka.disposal import discard
from stream_ws.kafka.retries import warn
from stream_ws.processing.ticks import WorkerTick
from stream_ws.processing.times import SECOND

# If probes take longer than this to be acknowledged, or none is sent for this long, there may have been an outage.
LONGEST_GAP = 2 * SECOND

_PRODUCER = {
    "enable.idempotence": False,  # A tick that is written twice does no harm.
    "acks": "all",
    "linger.ms": 0,
    "delivery.report.only.error": False,
    "message.timeout.ms": 5000,
}


class TickWriter:
    """From `reachable_since` to `reachable_until`, every partition of the events topic was taking records."""

    def __init__(self, connection: Connection, partitions: int, now: Now) -> None:
        self.reachable_since = 0
        self.reachable_until = 0
        self._connection = connection
        self._partitions = partitions
        self._now = now
        self._producer: Producer | None = None  # A worker whose pools have no leases never needs one.
        self._unacknowledged = 0
        self._acknowledged_at = 0  # When the latest probes were found to be through.
        self._probed_at: int | None = None  # When the probes that are under way were sent, unless one of them failed.

    @property
    def is_idle(self) -> bool:
        return self._unacknowledged == 0

    def start_watching(self, since: int) -> None:
        """Probing begins after a pause in which it was not needed. The worker last reached Kafka at `since`."""
        self.reachable_since = since
        self.reachable_until = self._acknowledged_at = self._now()

    def probe(self, pools: list[str], time: int) -> None:
        """Write a probe for each of these pools to every partition. The writer must be idle."""
        self._probed_at = self._now()
        for pool in pools:
            for partition in range(self._partitions):
                self.write(pool, partition, WorkerTick(time))

    def write(self, pool: str, partition: int, tick: WorkerTick) -> None:
        if self._producer is None:
            self._producer = self._connection.producer(_PRODUCER)
        key, value, headers = tick.record(pool)
        send = partial(self._producer.produce, self._connection.topics.events, value, key, partition)
        try:
            send(headers=headers, on_delivery=self._on_delivery)
            self._unacknowledged += 1
        except (BufferError, KafkaException) as error:
            self._fail(str(error))

    def poll(self) -> None:
        if self._producer is not None:
            self._producer.poll(0)
        if self.is_idle and self._probed_at is not None:
            now = self._now()
            gap = max(now - self._probed_at, self._probed_at - self._acknowledged_at)
            if gap > LONGEST_GAP:
                self.reachable_since = now
                warn("Kafka or this worker has stalled, so clients get time to renew", seconds=round(gap / SECOND, 1))
            self._acknowledged_at = now
            self.reachable_until = self._probed_at
            self._probed_at = None

    def close(self) -> None:
        if self._producer is not None:
            self._producer.purge(blocking=False)
            self._producer.poll(0)
            discard(self._producer)
            self._producer = None

    def _on_delivery(self, error: KafkaError | None, _: Message) -> None:
        self._unacknowledged -= 1
        if error is not None and error.code() not in (KafkaError._PURGE_QUEUE, KafkaError._PURGE_INFLIGHT):
            self._fail(self._connection.explain(error))

    def _fail(self, cause: str) -> None:
        self._probed_at = None
        warn("cannot write ticks, so no lease ends until they get through", cause=cause)
