"""Up to which time the source topic has been translated, by all the relays together.

A renewal that waits in the source topic has been acknowledged, so its client must not be released. A worker therefore
ends leases only up to this time.
"""

import threading
import time
from collections import deque
from collections.abc import Callable

from confluent_kafka import KafkaException

from stream_ws.engines.source.positions import POSITIONS_PARTITION, positions_in, positions_topic
from stream_ws.engines.source.topic import SourceTopic
from stream_ws.errors import StreamWsError
from stream_ws.kafka.reading import Reader, spans
from stream_ws.kafka.retries import warn

_SAMPLE_SECONDS = 0.2
_IDLE_AFTER_SECONDS = 10  # Without leases nobody asks, and then Kafka is not asked either.
_MOST_SAMPLES = 1000


class Backlog:
    """Notes the source topic's ends every moment, and watches the committed positions pass them."""

    def __init__(self, source: SourceTopic, now: Callable[[], int] = time.time_ns) -> None:
        self._source = source
        self._now = now
        self._translated_until = 0
        self._asked_at = -float("inf")
        self._watcher: threading.Thread | None = None

    def translated_until(self) -> int:
        """Every record that Kafka acknowledged before this Unix nanosecond is in the events topic. It never blocks."""
        self._asked_at = time.monotonic()
        if self._watcher is None or not self._watcher.is_alive():
            self._watcher = threading.Thread(target=self._watch, name="source-backlog", daemon=True)
            self._watcher.start()
        return self._translated_until

    def _watch(self) -> None:
        try:
            with Reader(self._source.connection, positions_topic(self._source.connection)) as reader:
                reader.start(POSITIONS_PARTITION, 0)
                self._follow(reader)
        except (KafkaException, StreamWsError) as error:
            warn("cannot tell how far the source topic has been translated; no lease ends meanwhile", cause=str(error))
            time.sleep(1)

    def _follow(self, reader: Reader) -> None:
        source = self._source
        reached: dict[int, int] = {}
        samples: deque[tuple[int, dict[int, int]]] = deque()  # times, each with the ends that had records before them
        while time.monotonic() - self._asked_at < _IDLE_AFTER_SECONDS:
            if len(samples) < _MOST_SAMPLES:
                sampled_at = self._now()
                found = spans(source.connection, source.name, range(source.partitions))
                samples.append((sampled_at, {number: at.end for number, at in found.items() if at.start < at.end}))
            next_sample = time.monotonic() + _SAMPLE_SECONDS
            while time.monotonic() < next_sample:
                messages = reader.take(_SAMPLE_SECONDS / 4).get(POSITIONS_PARTITION, [])
                reached |= {number: at.offset for number, at in positions_in(messages, source.name).items()}
                while samples and all(reached.get(number, 0) >= end for number, end in samples[0][1].items()):
                    self._translated_until, _ = samples.popleft()
