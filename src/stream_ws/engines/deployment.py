"""What a worker of either engine does first: check that the deployment is whole, and create its missing topics.

Nothing is created before the checks have passed, because a new, empty topic would hide that the old one was lost.
"""

from collections.abc import Mapping
from typing import NamedTuple

import structlog

from stream_ws.engines.data_loss import check_stored_state
from stream_ws.engines.topic_settings import check_topic_settings, settings_warnings
from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import Connection
from stream_ws.kafka.metadata import Presence, TopicState, describe, describe_settled, topic_configs
from stream_ws.kafka.table_reading import latest_checkpoints, ruling_checkpoint
from stream_ws.kafka.topic_checks import check_same_topic, check_visible, was_recreated
from stream_ws.kafka.topics import Layout, TopicPlan, ensure, has_records, largest_batch, require
from stream_ws.processing.checkpoint import Checkpoint, TopicIds
from stream_ws.processing.fixed_settings import START_AFRESH, FixedSettings
from stream_ws.processing.settings import Settings

log = structlog.get_logger()

_SMALLEST_LIMIT = 8192  # A topic must accept records of this many bytes, or some decisions and rows would not fit.


class Deployment(NamedTuple):
    """The topics under one prefix, as a worker found them at its start."""

    connection: Connection
    table: str  # This is the topic in which the worker's engine keeps its state.
    group: str  # This is the consumer group that shares out the events.
    layout: Layout
    fixed: FixedSettings
    states: Mapping[str, TopicState]
    warnings: frozenset[str]  # These concern the topics' settings, and have been logged.

    @property
    def topic_ids(self) -> TopicIds:
        topics = self.connection.topics
        return TopicIds(self.states[topics.events].id, self.states[topics.allocations].id)

    def is_stated_in(self, checkpoint: Checkpoint | None) -> bool:
        """Whether the checkpoint names this deployment's settings and topics."""
        return checkpoint is not None and (checkpoint.ground, checkpoint.topic_ids) == (self.fixed, self.topic_ids)


def open_deployment(connection: Connection, table: str, group: str, settings: Settings, plan: TopicPlan) -> Deployment:
    """Raises `StreamWsError` if it is not safe to go on with the engine that has this table and consumer group."""
    topics = connection.topics
    names = [topics.events, topics.allocations, table, topics.dead_letters]
    _check_engine(connection, table)
    states = describe(connection, names)
    for name in names:
        check_visible(name, states[name])
    stored = _checkpoint_in_use(connection, table, states)
    if stored:
        _check_fits(connection, table, stored, states, settings)
    check_stored_state(connection, table, group, states)

    _create_missing(connection, table, states, stored, plan)
    states = _describe_new(connection, names)
    _check_partition_counts(topics.events, table, states)
    configs = topic_configs(connection, names)
    check_topic_settings(topics, table, configs)
    warnings = settings_warnings(topics, states, configs, brokers=len(connection.reach().brokers))
    for warning in warnings:
        log.warning(warning)

    allocation_partitions = stored.ground.allocation_partitions if stored else states[topics.allocations].partitions
    layout = Layout(states[table].partitions, allocation_partitions, largest_batch(connection, configs.values()))
    if layout.largest_batch < _SMALLEST_LIMIT:
        raise StreamWsError(
            f"a record may have only {layout.largest_batch} bytes, which is too few for some rows and decisions: set "
            f"max.message.bytes to at least {_SMALLEST_LIMIT} on {', '.join(names)}"
        )
    fixed = FixedSettings.of(settings, layout.partitions, layout.allocation_partitions)
    return Deployment(connection, table, group, layout, fixed, states, frozenset(warnings))


def check_may_restate(deployment: Deployment, stated: FixedSettings, only_worker: bool) -> None:
    """Stop unless this worker may replace the settings that an unused partition states with its own.

    Settings may change until the deployment's first event, but only while no other worker could be using them.
    """
    fixed = deployment.fixed
    if (stated.slot_nanoseconds, stated.clock) == (fixed.slot_nanoseconds, fixed.clock):
        return
    in_use = _checkpoint_in_use(deployment.connection, deployment.table, deployment.states)
    if in_use:
        fixed.check(in_use.ground)
    elif not only_worker:
        raise StreamWsError(
            f"other workers are running, and the table states {stated.flags}, not {fixed.flags}: run with "
            f"{stated.flags}, or stop them all and start one worker first"
        )


def _check_engine(connection: Connection, table: str) -> None:
    """Stop if the other engine has state under this prefix."""
    topics = connection.topics
    other_engine, other_table = (
        ("faust", topics.faust_table) if table == topics.schedule else ("kafka", topics.schedule)
    )
    if not has_records(connection, other_table):
        return
    checkpoints = latest_checkpoints(connection, other_table, require(connection, other_table))
    unused = bool(checkpoints) and not any(stored.checkpoint.in_use for stored in checkpoints.values())
    # Followers take any record in the Faust table to mean that Faust runs, so even an unused one has to go.
    if unused and other_engine == "kafka":
        return
    remedy = f"delete {other_table}, which holds no pool yet" if unused else START_AFRESH
    raise StreamWsError(
        f"the prefix {connection.prefix} belongs to the {other_engine} engine, whose state is in {other_table}: "
        f"run with --engine {other_engine}, or {remedy}"
    )


def _checkpoint_in_use(connection: Connection, table: str, states: Mapping[str, TopicState]) -> Checkpoint | None:
    """The newest checkpoint, or None if the table has yet to see an event."""
    checkpoint = ruling_checkpoint(latest_checkpoints(connection, table, states[table].partitions).values())
    return checkpoint if checkpoint and checkpoint.in_use else None


def _check_fits(
    connection: Connection, table: str, stored: Checkpoint, states: Mapping[str, TopicState], settings: Settings
) -> None:
    """Stop unless the topics and the worker's settings are those with which `stored` was written."""
    topics = connection.topics
    known_ids = stored.topic_ids or TopicIds()
    check_same_topic(topics.events, states[topics.events], known_ids.events)
    _check_partition_counts(topics.events, table, states)
    allocations = states[topics.allocations]
    allocation_partitions = stored.ground.allocation_partitions
    if allocations.presence is Presence.PRESENT:
        allocation_partitions = min(allocation_partitions, allocations.partitions)  # Any further ones stay unused.
    FixedSettings.of(settings, states[table].partitions, allocation_partitions).check(stored.ground)

    if allocations.presence is Presence.ABSENT or was_recreated(allocations, known_ids.allocations):
        log.warning(
            "the topic was deleted, and its decisions are lost; the table is whole, and clients that had not read "
            "them all must catch up from it",
            topic=topics.allocations,
        )
    if states[topics.dead_letters].presence is Presence.ABSENT:
        log.warning("the topic was deleted, and its dead letters are lost", topic=topics.dead_letters)


def _check_partition_counts(events: str, table: str, states: Mapping[str, TopicState]) -> None:
    if states[events].partitions != states[table].partitions:
        raise StreamWsError(
            f"{events} has {states[events].partitions} partitions and {table} has {states[table].partitions}; they "
            f"must match, and a deployment's partition count cannot change: {START_AFRESH}"
        )


def _create_missing(
    connection: Connection, table: str, states: Mapping[str, TopicState], stored: Checkpoint | None, plan: TopicPlan
) -> None:
    topics = connection.topics
    plan = plan._replace(partitions=states[table].partitions or plan.partitions)
    # A producer may create the events topic at the same moment, so its count is known only once it exists.
    plan = plan._replace(partitions=ensure(connection, [topics.events], plan)[topics.events])
    ensure(connection, [table, topics.dead_letters], plan)
    if stored:
        plan = plan._replace(partitions=stored.ground.allocation_partitions)
    ensure(connection, [topics.allocations], plan)


def _describe_new(connection: Connection, names: list[str]) -> dict[str, TopicState]:
    """Describe topics that exist, though some brokers may not have heard of them yet."""
    states = describe_settled(connection, names)
    for name in names:
        check_same_topic(name, states[name], known_id=None, remedy="start the worker again")
    return states
