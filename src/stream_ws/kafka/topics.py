"""Creating a deployment's topics, and checking those that exist."""

import time
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import ConfigResource, ResourceType
from confluent_kafka.cimpl import NewTopic

from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import Connection
from stream_ws.kafka.reading import spans
from stream_ws.processing.fixed_settings import START_AFRESH

DEFAULT_PARTITIONS = 6
_LARGEST_BATCH = 1_000_000  # librdkafka's own limit
_OVERHEAD = 2048  # of a record: framing, our headers, a forwarded key
_SETTLE_SECONDS = 20
# Only closed segments are compacted, so their size and age bound the history that a restore has to read.
_TABLE_CONFIG = {"cleanup.policy": "compact", "segment.bytes": str(64 * 2**20), "segment.ms": str(3_600_000)}


class TopicPlan(NamedTuple):
    """For topics that have to be created."""

    partitions: int = DEFAULT_PARTITIONS
    replication_factor: int | None = None  # the broker's default


class Layout(NamedTuple):
    """The topics as they are."""

    partitions: int  # of the events topic
    allocation_partitions: int
    largest_batch: int  # in bytes, that every topic accepts
    oldest_event: int  # the age in milliseconds past which the events topic refuses a timestamp

    @property
    def batch_bytes(self) -> int:
        """For a producer's `batch.size`, safely under the limit."""
        return self.largest_batch * 9 // 10

    @property
    def room(self) -> int:
        return max(self.largest_batch - _OVERHEAD, 0)


def prepare(connection: Connection, plan: TopicPlan, table: str, rival_table: str) -> Layout:
    """Make ready for an engine that keeps its state in `table`, unless the other one has written `rival_table`."""
    topics = connection.topics
    if has_records(connection, rival_table):
        engine = "faust" if rival_table == topics.faust_table else "kafka"
        raise StreamWsError(
            f"the prefix {connection.prefix} belongs to the {engine} engine, whose state is in {rival_table}: "
            f"run with --engine {engine}, or {START_AFRESH}"
        )
    partitions = ensure(connection, [topics.events], plan)[topics.events]
    others = [topics.allocations, table, topics.dead_letters]
    counts = ensure(connection, others, plan._replace(partitions=partitions))
    if counts[table] != partitions:
        raise StreamWsError(
            f"{topics.events} has {partitions} partitions and {table} has {counts[table]}; they must match, and a "
            f"deployment's partition count cannot change: {START_AFRESH}"
        )
    configs = _configs(connection, [topics.events, *others])
    if (policy := configs[table]["cleanup.policy"]) != "compact":
        raise StreamWsError(
            f"{table} must be compacted, but has cleanup.policy={policy}, which drops rows of active clients: "
            f"set cleanup.policy=compact if nothing has expired yet, or {START_AFRESH}"
        )
    limits = [int(config["max.message.bytes"]) for config in configs.values()]
    own_limit = int(connection.config.get("message.max.bytes", _LARGEST_BATCH))
    oldest = int(configs[topics.events].get("message.timestamp.before.max.ms") or 2**63)
    return Layout(partitions, counts[topics.allocations], min(own_limit, *limits), oldest)


def partition_counts(connection: Connection) -> dict[str, int]:
    return {name: len(topic.partitions) for name, topic in connection.reach().topics.items() if not topic.error}


def require(connection: Connection, topic: str) -> int:
    """The partition count of a topic that must exist already."""
    if not (count := partition_counts(connection).get(topic)):
        raise StreamWsError(f"there is no topic {topic} at {connection.servers}: start a worker, or check --prefix")
    return count


def has_records(connection: Connection, topic: str) -> bool:
    count = partition_counts(connection).get(topic, 0)
    return any(span.end for span in spans(connection, topic, range(count)).values())


def ensure(connection: Connection, names: Sequence[str], plan: TopicPlan) -> dict[str, int]:
    """Create those of the topics that are missing. Returns every topic's partition count."""
    counts = partition_counts(connection)
    if missing := [name for name in names if name not in counts]:
        _create(connection, missing, plan)
    deadline = time.monotonic() + _SETTLE_SECONDS
    while missing := [name for name in names if not counts.get(name)]:
        if time.monotonic() > deadline:
            raise StreamWsError(f"the topic {missing[0]} was created but has not appeared")
        time.sleep(0.05)
        counts = partition_counts(connection)
    return counts


def _create(connection: Connection, names: Sequence[str], plan: TopicPlan) -> None:
    tables = (connection.topics.schedule, connection.topics.faust_table)
    requests = [
        NewTopic(name, plan.partitions, plan.replication_factor or -1, config=_TABLE_CONFIG if name in tables else {})
        for name in names
    ]
    for name, result in connection.admin.create_topics(requests, request_timeout=_SETTLE_SECONDS).items():
        try:
            result.result()
        except KafkaException as error:
            if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:  # another worker was quicker
                raise StreamWsError(f"cannot create the topic {name}: {connection.explain(error)}") from None


def _configs(connection: Connection, names: Sequence[str]) -> dict[str, Mapping[str, str]]:
    resources = [ConfigResource(ResourceType.TOPIC, name) for name in names]
    deadline = time.monotonic() + _SETTLE_SECONDS
    while True:
        try:
            results = connection.admin.describe_configs(resources, request_timeout=_SETTLE_SECONDS)
            return {
                resource.name: {key: entry.value for key, entry in result.result().items()}
                for resource, result in results.items()
            }
        except KafkaException as error:  # a broker may not have heard of a new topic yet
            if error.args[0].code() != KafkaError.UNKNOWN_TOPIC_OR_PART or time.monotonic() > deadline:
                raise StreamWsError(f"cannot read the topics' settings: {connection.explain(error)}") from None
            time.sleep(0.1)
