"""The traces that work on a partition leaves outside the table. They show when the table has lost that work.

Read the traces first and the table after them. A table that is whole is then never behind them.
"""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field

from confluent_kafka import KafkaException, Message

from stream_ws.kafka.connection import Connection
from stream_ws.kafka.metadata import NotAllowed, group_offsets
from stream_ws.kafka.retries import warn
from stream_ws.kafka.tails import read_tails
from stream_ws.processing.routing import home_partition
from stream_ws.scheduling.decisions import DECISION_DECODER, Decision

# A worker commits each group offset with this note. Tools that reset a group's offsets leave it out.
OFFSET_NOTE = "stream-ws checkpoint"


@dataclass
class Traces:
    latest_seqs: dict[str, int] = field(default_factory=dict)  # It covers the pools that had the last few decisions.
    group_offset: int | None = None
    offset_has_note: bool = False  # If so, a checkpoint with the group's offset was committed together with it.


def find_traces(
    connection: Connection, group: str, wanted: Collection[int], partitions: int, allocation_partitions: int
) -> defaultdict[int, Traces]:
    """The traces of the `wanted` partitions, in a deployment that has this consumer group and these counts."""
    traces = defaultdict[int, Traces](Traces)
    # Where the counts are equal, a pool has the same partition number in every topic.
    to_search = wanted if allocation_partitions == partitions else range(allocation_partitions)
    for decision in _last_decisions(connection, to_search):
        traces[home_partition(decision.pool, partitions)].latest_seqs[decision.pool] = decision.seq
    try:
        offsets = group_offsets(connection, group, connection.topics.events, wanted)
    except KafkaException as error:
        warn("cannot compare the table with the consumer group's offsets", cause=connection.explain(error))
        return traces
    for place in offsets:
        traces[place.partition].group_offset = place.offset
        traces[place.partition].offset_has_note = place.metadata == OFFSET_NOTE
    return traces


def _last_decisions(connection: Connection, partitions: Collection[int]) -> list[Decision]:
    topic = connection.topics.allocations
    try:
        tails = read_tails(connection, topic, partitions, _is_decision)
    except NotAllowed as error:
        warn("cannot compare the table with the last decisions", topic=topic, cause=str(error))
        return []
    return [DECISION_DECODER.decode(message.value() or b"") for messages in tails.values() for message in messages]


def _is_decision(message: Message) -> bool:
    try:
        DECISION_DECODER.decode(message.value() or b"")
    except (ValueError, RecursionError):
        return False
    return True
