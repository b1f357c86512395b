"""Reading a table topic: one partition whole, or only the latest checkpoints and the settings that they state."""

import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

from confluent_kafka import Message

from stream_ws.kafka.connection import Connection
from stream_ws.kafka.metadata import Presence, describe
from stream_ws.kafka.reading import Reader, Span, spans
from stream_ws.kafka.retries import warn
from stream_ws.kafka.tails import read_tails
from stream_ws.kafka.topic_checks import check_visible
from stream_ws.processing.checkpoint import CHECKPOINT_KEY, Checkpoint, decode_checkpoint, faust_checkpoint_key
from stream_ws.processing.fixed_settings import FixedSettings
from stream_ws.processing.table import Snapshot

_QUIET_SECONDS = 0.5
_HELD_UP_SECONDS = 10


class StoredCheckpoint(NamedTuple):
    """A checkpoint, with the time at which it was written."""

    checkpoint: Checkpoint
    timestamp: int  # It is in Unix milliseconds.

    @classmethod
    def of(cls, message: Message) -> "StoredCheckpoint":
        return cls(decode_checkpoint(message.value() or b""), message.timestamp()[1])


def read_table(
    connection: Connection, partition: int, snapshot: Snapshot, keep_going: Callable[[], object] = lambda: True
) -> Span:
    """Add a partition's committed rows to `snapshot`: all that there are now, and never half of a transaction.

    Returns the partition's offsets as they were when the reading began.
    """
    topic = connection.topics.schedule
    span = spans(connection, topic, [partition])[partition]
    if span.start == span.end:
        return span
    with Reader(connection, topic) as reader:
        reader.start(partition, span.start)
        at_checkpoint = True  # Every transaction ends with a checkpoint, so there the rows are consistent.
        heard_at = time.monotonic()
        while keep_going() and (reader.positions[partition] < span.end or not at_checkpoint):
            messages = reader.take(0.1).get(partition, [])
            if snapshot.add_records(messages, span.end):
                return span
            if messages:
                at_checkpoint = messages[-1].key() == CHECKPOINT_KEY
                heard_at = time.monotonic()
            silence = time.monotonic() - heard_at
            if silence > _HELD_UP_SECONDS:
                warn("the table cannot be read to its end: a transaction is open, or Kafka is down", topic=topic)
            if not at_checkpoint and silence > _QUIET_SECONDS:
                # A record that another program wrote has no checkpoint after it, so the log's end must do instead.
                at_checkpoint = reader.positions[partition] >= spans(connection, topic, [partition])[partition].end
    return span


def latest_checkpoints(connection: Connection, table: str, partitions: int) -> dict[int, StoredCheckpoint]:
    """The last checkpoint before any open transaction, for each partition of either engine's table that has one."""
    is_faust = table == connection.topics.faust_table

    def is_checkpoint(message: Message) -> bool:
        return message.key() == (faust_checkpoint_key(message.partition() or 0) if is_faust else CHECKPOINT_KEY)

    tails = read_tails(connection, table, range(partitions), is_checkpoint)
    return {partition: StoredCheckpoint.of(messages[-1]) for partition, messages in tails.items()}


def ruling_checkpoint(checkpoints: Iterable[StoredCheckpoint]) -> Checkpoint | None:
    """The checkpoint whose settings hold for the deployment.

    Until the first event, each new worker may state other settings, and the newest statement counts.
    """
    ruling = max(checkpoints, key=lambda stored: (stored.checkpoint.in_use, stored.timestamp), default=None)
    return ruling.checkpoint if ruling else None


def stored_settings(connection: Connection, partitions: int) -> FixedSettings | None:
    """The settings that the default engine's table states, or None if no worker has written to it yet."""
    return _settings_in(connection, connection.topics.schedule, partitions)


def stated_settings(connection: Connection) -> FixedSettings | None:
    """The deployment's settings, whichever engine it runs, or None if no worker has stated them yet.

    Raises `NotAllowed` if they may be in a table that this user cannot read.
    """
    topics = connection.topics
    states = describe(connection, [topics.faust_table, topics.schedule])
    for table in (topics.faust_table, topics.schedule):
        if states[table].presence is Presence.PRESENT:
            settings = _settings_in(connection, table, states[table].partitions)
            if settings:
                return settings
    if all(state.presence is not Presence.PRESENT for state in states.values()):
        check_visible(topics.schedule, states[topics.schedule])
    return None


def _settings_in(connection: Connection, table: str, partitions: int) -> FixedSettings | None:
    checkpoint = ruling_checkpoint(latest_checkpoints(connection, table, partitions).values())
    return checkpoint.ground if checkpoint else None
