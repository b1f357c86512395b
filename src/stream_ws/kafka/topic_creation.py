"""Creating topics: how many replicas they get, and what to leave out where the cluster refuses it."""

from collections.abc import Sequence
from typing import NamedTuple

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.cimpl import NewTopic

from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import Connection
from stream_ws.kafka.metadata import Config, broker_config
from stream_ws.kafka.retries import retry, warn

DEFAULT_PARTITIONS = 6
# Kafka compacts only closed segments, so their size and age bound how much history a restore has to read.
TABLE_TUNING = {"segment.bytes": str(64 * 2**20), "segment.ms": str(3_600_000)}

_USUAL_REPLICAS = 3
_BROKER_DEFAULT = -1
_CREATE_SECONDS = 20
_REFUSED_SETTING = (KafkaError.POLICY_VIOLATION, KafkaError.INVALID_CONFIG)


class TopicPlan(NamedTuple):
    """How to create the topics that do not exist yet."""

    partitions: int = DEFAULT_PARTITIONS
    # None means one replica on each broker up to three, or the brokers' default if that is more.
    replication_factor: int | None = None
    compacted: bool = False  # The engines' tables are compacted whatever this says.


class _Replication(NamedTuple):
    factor: int
    config: Config


def create_topics(connection: Connection, names: Sequence[str], plan: TopicPlan) -> None:
    """Create the topics. It is no error if another program has just done so."""
    replication = _choose_replication(connection, plan)
    for name in names:
        try:
            _create_with_fallback(connection, name, plan, replication)
        except KafkaException as error:
            raise StreamWsError(f"cannot create the topic {name}: {connection.explain(error)}") from None


def _choose_replication(connection: Connection, plan: TopicPlan) -> _Replication:
    brokers = len(connection.reach().brokers)
    if brokers == 1:
        return _Replication(plan.replication_factor or _BROKER_DEFAULT, {})
    defaults = broker_config(connection)
    default_factor = int(defaults.get("default.replication.factor", 1))
    factor = plan.replication_factor or max(default_factor, min(brokers, _USUAL_REPLICAS))
    if factor >= _USUAL_REPLICAS and int(defaults.get("min.insync.replicas", 1)) < 2:
        return _Replication(factor, {"min.insync.replicas": "2"})
    return _Replication(factor, {})


def _create_with_fallback(connection: Connection, name: str, plan: TopicPlan, replication: _Replication) -> None:
    """Some hosted Kafkas refuse settings that are only our preference. The topic is then created without them."""
    is_table = plan.compacted or name in (connection.topics.schedule, connection.topics.faust_table)
    # The policy is always stated, because a broker's default may be to compact.
    required = {"cleanup.policy": "compact" if is_table else "delete"}
    replicated = {**required, **replication.config}
    tuned = {**replicated, **TABLE_TUNING} if is_table else replicated
    *preferred, plainest = (
        NewTopic(name, plan.partitions, replication.factor, config=tuned),
        NewTopic(name, plan.partitions, replication.factor, config=replicated),
        NewTopic(name, plan.partitions, plan.replication_factor or _BROKER_DEFAULT, config=required),
    )
    for request in preferred:
        try:
            _create(connection, request)
            return
        except KafkaException as error:
            if error.args[0].code() not in _REFUSED_SETTING:
                raise
            cause = connection.explain(error)
            warn("Kafka refused a new topic's settings; trying with more of its defaults", topic=name, cause=cause)
    _create(connection, plainest)


def _create(connection: Connection, request: NewTopic) -> None:
    def attempt() -> None:
        try:
            with connection.replacing_admin_on_timeout():
                connection.admin.create_topics([request], request_timeout=_CREATE_SECONDS)[request.topic].result()
        except KafkaException as error:
            if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                raise

    retry(connection, f"create the topic {request.topic}", attempt, _CREATE_SECONDS)
