"""Follows the end of the table, for what decisions do not say: how far the workers are, and each pool's settings."""

from collections.abc import Iterable

from confluent_kafka import Message

from stream_ws.kafka.connection import Connection
from stream_ws.kafka.reading import Reader, spans
from stream_ws.processing.fixed_settings import FixedSettings
from stream_ws.processing.table import Snapshot
from stream_ws.scheduling.rows import Header


class TableTail:
    """Reads the records that are committed from now on. With `only`, it keeps those of one pool."""

    def __init__(self, connection: Connection, partitions: Iterable[int], only: str | None) -> None:
        self.settings: FixedSettings | None = None
        self.headers: dict[str, Header] = {}
        self.next_offsets: dict[int, int] = {}  # In each partition, every event before this offset has been decided.
        self.stays: dict[str, str | None] = {}  # Put a client's name here, and its row's `stay` is kept current.
        self._only = only
        starts = spans(connection, connection.topics.schedule, partitions)
        self.reader = Reader(connection, connection.topics.schedule)
        for partition, span in starts.items():
            self.reader.start(partition, span.settled)

    def apply(self, batch: dict[int, list[Message]]) -> None:
        for partition, messages in batch.items():
            changes = Snapshot(self._only)
            for message in messages:
                changes.add(message.key(), message.value())
            self.headers.update(changes.headers)
            for client, row in changes.rows.get(self._only or "", {}).items():
                if client in self.stays:
                    self.stays[client] = row.stay
            if changes.checkpoint:
                self.settings = changes.checkpoint.ground
                self.next_offsets[partition] = changes.checkpoint.offset

    def add_headers(self, snapshot: Snapshot) -> None:
        """Fill in the pools that have not changed since the tail began. A header from the tail is never replaced."""
        self.headers = snapshot.headers | self.headers
