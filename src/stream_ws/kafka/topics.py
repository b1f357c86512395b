"""A deployment's topics: finding them, creating those that are missing, and the limits that they set."""

import time
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import Connection
from stream_ws.kafka.metadata import Config, NotAllowed, Presence, describe, topic_configs
from stream_ws.kafka.reading import spans
from stream_ws.kafka.topic_checks import check_visible
from stream_ws.kafka.topic_creation import DEFAULT_PARTITIONS, TopicPlan, create_topics

__all__ = [
    "DEFAULT_PARTITIONS",
    "Layout",
    "Presence",
    "TopicPlan",
    "batch_bytes_for",
    "ensure",
    "has_records",
    "largest_batch",
    "partition_counts",
    "presence",
    "require",
]

_LARGEST_BATCH = 1_000_000  # This is librdkafka's default for `message.max.bytes`.
_CAUTIOUS_BATCH = 16_384  # Java producers send batches of this size by default, so nearly every topic accepts it.
_RECORD_OVERHEAD = 2048  # This leaves space for a record's framing, our headers and a forwarded key.
_APPEAR_SECONDS = 20


class Layout(NamedTuple):
    """The partition counts and the size limit of a deployment's topics."""

    partitions: int  # The events topic and the table both have this many.
    allocation_partitions: int
    largest_batch: int  # Every topic accepts a batch of this many bytes.

    @property
    def batch_bytes(self) -> int:
        """A value for a producer's `batch.size` that is safely under the limit."""
        return _safely_under(self.largest_batch)

    @property
    def room(self) -> int:
        """The most bytes of key and value that one record may have."""
        return max(self.largest_batch - _RECORD_OVERHEAD, 0)


def batch_bytes_for(connection: Connection, topic: str) -> int:
    """A `batch.size` that the topic accepts. It is a small one if we may not read the topic's settings."""
    try:
        configs = topic_configs(connection, [topic])
    except NotAllowed:
        return _CAUTIOUS_BATCH
    return _safely_under(largest_batch(connection, configs.values()))


def partition_counts(connection: Connection) -> dict[str, int]:
    """Every topic that Kafka lists. It leaves out those that we may not describe, which `presence` can tell."""
    return {name: len(topic.partitions) for name, topic in connection.reach().topics.items() if not topic.error}


def presence(connection: Connection, topic: str) -> Presence:
    return describe(connection, [topic])[topic].presence


def require(connection: Connection, topic: str) -> int:
    """The partition count of a topic that must exist already."""
    state = describe(connection, [topic])[topic]
    check_visible(topic, state)
    if state.presence is Presence.ABSENT:
        raise StreamWsError(f"there is no topic {topic} at {connection.servers}: start a worker, or check --prefix")
    return state.partitions


def has_records(connection: Connection, topic: str) -> bool:
    """Whether the topic has ever been written to. A topic that is absent or hidden counts as empty."""
    count = partition_counts(connection).get(topic, 0)
    return any(span.end for span in spans(connection, topic, range(count)).values())


def ensure(connection: Connection, names: Sequence[str], plan: TopicPlan) -> dict[str, int]:
    """Create those of the topics that are missing. Returns the partition count of every topic that Kafka lists."""
    counts = partition_counts(connection)
    missing = [name for name in names if name not in counts]
    if missing:
        for name, state in describe(connection, missing).items():
            check_visible(name, state)
        create_topics(connection, missing, plan)
    deadline = time.monotonic() + _APPEAR_SECONDS
    for name in names:
        while not counts.get(name):
            if time.monotonic() > deadline:
                raise StreamWsError(f"the topic {name} was created but has not appeared")
            time.sleep(0.05)
            counts = partition_counts(connection)
    return counts


def largest_batch(connection: Connection, configs: Iterable[Config]) -> int:
    """The most bytes in a batch that our producers and all of these topics accept."""
    own_limit = int(connection.config.get("message.max.bytes", _LARGEST_BATCH))
    return min(own_limit, *(int(config.get("max.message.bytes", own_limit)) for config in configs))


def _safely_under(limit: int) -> int:
    return limit * 9 // 10
