"""A deployment's topics: finding them, creating those that are missing, and the limits that they set."""

import time
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import Connection
from stream_ws.kafka.metadata import Config, NotAllowed, Presence, describe, topic_configs
from stream_ws.kafka.reading import spans
from stream_ws.kafka.table_reading import latest_checkpoints
from stream_ws.kafka.topic_checks import check_visible
from stream_ws.kafka.topic_creation import DEFAULT_PARTITIONS, TopicPlan, create_topics
from stream_ws.processing.fixed_settings import START_AFRESH

__all__ = [
    "DEFAULT_PARTITIONS",
    "Layout",
    "Presence",
    "TopicPlan",
    "batch_bytes_for",
    "check_engine",
    "check_partition_counts",
    "ensure",
    "has_records",
    "largest_batch",
    "partition_counts",
    "prepare",
    "presence",
    "require",
]

_LARGEST_BATCH = 1_000_000  # This is librdkafka's default for `message.max.bytes`.
_CAUTIOUS_BATCH = 16_384  # Java producers send batches of this size by default, so nearly every topic accepts it.
_RECORD_OVERHEAD = 2048  # This leaves space for a record's framing, our headers and a forwarded key.
_SMALLEST_LIMIT = 8192  # A topic must accept records of this many bytes, or some decisions and rows would not fit.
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


def prepare(connection: Connection, plan: TopicPlan, table: str, rival_table: str) -> Layout:
    """Create the missing topics of the engine that keeps its state in `table`. The other engine uses `rival_table`."""
    topics = connection.topics
    check_engine(connection, rival_table)
    # A producer may create the events topic at the same moment, so its count is known only once it exists.
    partitions = ensure(connection, [topics.events], plan)[topics.events]
    others = [topics.allocations, table, topics.dead_letters]
    counts = ensure(connection, others, plan._replace(partitions=partitions))
    check_partition_counts(topics.events, partitions, table, counts[table])
    configs = topic_configs(connection, [topics.events, *others])
    limit = largest_batch(connection, configs.values())
    if limit < _SMALLEST_LIMIT:
        raise StreamWsError(
            f"a record may have only {limit} bytes, which is too few for some rows and decisions: set "
            f"max.message.bytes to at least {_SMALLEST_LIMIT} on {', '.join(configs)}"
        )
    return Layout(partitions, counts[topics.allocations], limit)


def check_engine(connection: Connection, rival_table: str) -> None:
    """Stop if the other engine, whose table is `rival_table`, has state under this prefix."""
    if not has_records(connection, rival_table):
        return
    rival = "faust" if rival_table == connection.topics.faust_table else "kafka"
    checkpoints = latest_checkpoints(connection, rival_table, require(connection, rival_table))
    unused = bool(checkpoints) and not any(stored.checkpoint.in_use for stored in checkpoints.values())
    # Followers take any record in the Faust table to mean that Faust runs, so there even an unused one has to go.
    if unused and rival == "kafka":
        return
    remedy = f"delete {rival_table}, which holds no pool yet" if unused else START_AFRESH
    raise StreamWsError(
        f"the prefix {connection.prefix} belongs to the {rival} engine, whose state is in {rival_table}: "
        f"run with --engine {rival}, or {remedy}"
    )


def check_partition_counts(events: str, event_partitions: int, table: str, table_partitions: int) -> None:
    if event_partitions != table_partitions:
        raise StreamWsError(
            f"{events} has {event_partitions} partitions and {table} has {table_partitions}; they must match, and a "
            f"deployment's partition count cannot change: {START_AFRESH}"
        )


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
