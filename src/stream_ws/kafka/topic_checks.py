"""Checks of one topic's identity and settings. They suit any topic that is read from a stored offset.

A check raises `StreamWsError` where it is unsafe to go on. What only puts data at risk is returned as a warning.
"""

from stream_ws.errors import StreamWsError
from stream_ws.kafka.metadata import Config, NotAllowed, Presence, TopicState
from stream_ws.processing.fixed_settings import START_AFRESH


class DataLoss(StreamWsError):
    """Kafka no longer holds what the stored state rests on."""


def check_visible(topic: str, state: TopicState) -> None:
    if state.presence is Presence.HIDDEN:
        raise NotAllowed(f"Kafka does not allow this user to describe the topic {topic}: allow Describe or Read on it")


def was_recreated(state: TopicState, known_id: str | None) -> bool:
    """Whether the topic is known to be another than the one that had `known_id`."""
    return bool(known_id and state.id and known_id != state.id)


def check_same_topic(topic: str, state: TopicState, known_id: str | None, remedy: str = START_AFRESH) -> None:
    """Stop if a topic that has been in use is gone, or is a new one under the old name."""
    check_visible(topic, state)
    if state.presence is Presence.ABSENT:
        raise DataLoss(f"the topic {topic} was deleted, and what it held is lost: {remedy}")
    if was_recreated(state, known_id):
        raise DataLoss(f"the topic {topic} was deleted and recreated, and what it held is lost: {remedy}")


def is_compacted(config: Config) -> bool:
    return "compact" in config.get("cleanup.policy", "")


def check_not_compacted(topic: str, config: Config, remedy: str = START_AFRESH) -> None:
    if is_compacted(config):
        raise StreamWsError(
            f"{topic} must not be compacted, but has cleanup.policy={config['cleanup.policy']}, which keeps only the "
            f"last event of each key: set cleanup.policy=delete if no waiting event has been dropped yet, or {remedy}"
        )


def check_only_compacted(topic: str, config: Config) -> None:
    policy = config.get("cleanup.policy")
    if policy != "compact":
        raise StreamWsError(
            f"{topic} must be compacted, but has cleanup.policy={policy}, which drops rows of active clients: "
            f"set cleanup.policy=compact if nothing has expired yet, or {START_AFRESH}"
        )


def durability_warnings(topic: str, state: TopicState, config: Config, brokers: int) -> list[str]:
    """The ways in which the failure of one broker could lose records that Kafka has acknowledged."""
    warnings = []
    if brokers > 1 and state.replicas == 1:
        warnings.append(
            f"{topic} is not replicated, so it is lost with one broker's disk: "
            f"reassign its partitions to {min(brokers, 3)} brokers"
        )
    if state.replicas > 2 and config.get("min.insync.replicas") == "1":
        warnings.append(f"{topic} accepts records that only one broker holds: set min.insync.replicas=2")
    if state.replicas > 1 and config.get("unclean.leader.election.enable") == "true":
        warnings.append(f"{topic} may lose records when its leader fails: set unclean.leader.election.enable=false")
    return warnings
