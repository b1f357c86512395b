"""Which settings of the four topics stop a worker, and which deserve a warning."""

from collections.abc import Mapping

from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import Topics
from stream_ws.kafka.metadata import Config, TopicState
from stream_ws.kafka.topic_checks import check_not_compacted, check_only_compacted, durability_warnings, is_compacted

_SHORT_RETENTION_MS = 3_600_000


def check_topic_settings(topics: Topics, table: str, configs: Mapping[str, Config]) -> None:
    """Stop if a topic's `cleanup.policy` would drop records that are needed, or refuse records that we write."""
    check_only_compacted(table, configs[table])
    check_not_compacted(topics.events, configs[topics.events])
    if is_compacted(configs[topics.dead_letters]):
        raise StreamWsError(
            f"{topics.dead_letters} is compacted, so it would refuse the dead letter of an event that has no key: "
            "set cleanup.policy=delete"
        )


def settings_warnings(
    topics: Topics, table: str, states: Mapping[str, TopicState], configs: Mapping[str, Config], brokers: int
) -> list[str]:
    """The settings that do no harm by themselves, but make a loss more likely."""
    warnings = []
    for name, state in states.items():
        if name != topics.dead_letters:
            warnings += durability_warnings(name, state, configs[name], brokers)
    if is_compacted(configs[topics.allocations]):
        warnings.append(
            f"{topics.allocations} is compacted, so a client that falls behind finds only each pool's last decision: "
            "set cleanup.policy=delete"
        )
    retention_ms = int(configs[topics.events].get("retention.ms", -1))
    if 0 <= retention_ms < _SHORT_RETENTION_MS:
        warnings.append(
            f"{topics.events} keeps events for less than an hour, and workers that are down for longer than that "
            "cannot go on: raise retention.ms"
        )
    if int(configs[table].get("delete.retention.ms", _SHORT_RETENTION_MS)) < _SHORT_RETENTION_MS:
        warnings.append(
            f"{table} keeps tombstones for less than an hour, and a restore that takes longer than that could bring "
            "back a client that has left: raise delete.retention.ms"
        )
    return warnings
