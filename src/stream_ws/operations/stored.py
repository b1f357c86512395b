"""Reading the table of either engine from outside a worker."""

from typing import NamedTuple

from confluent_kafka import Message

from stream_ws.kafka.connection import Connection
from stream_ws.kafka.recording import committed
from stream_ws.kafka.table_reading import read_table
from stream_ws.kafka.topics import has_records, partition_counts
from stream_ws.processing.checkpoint import CHECKPOINT_KEY, faust_checkpoint_key
from stream_ws.processing.table import Snapshot


class StoredTable(NamedTuple):
    connection: Connection
    topic: str
    partitions: int  # It is 0 if there is no such topic.

    @classmethod
    def find(cls, connection: Connection) -> "StoredTable":
        topics = connection.topics
        topic = topics.faust_table if has_records(connection, topics.faust_table) else topics.schedule
        return cls(connection, topic, partition_counts(connection).get(topic, 0))

    @property
    def is_faust(self) -> bool:
        return self.topic == self.connection.topics.faust_table

    def is_checkpoint(self, message: Message) -> bool:
        return message.key() == (faust_checkpoint_key(message.partition() or 0) if self.is_faust else CHECKPOINT_KEY)

    def read(self, partition: int, snapshot: Snapshot) -> None:
        if self.is_faust:
            self._read_faust_entries(partition, snapshot)
        else:
            read_table(self.connection, partition, snapshot)

    def _read_faust_entries(self, partition: int, snapshot: Snapshot) -> None:
        from stream_ws.engines.faust.entries import read_entry

        # Each entry holds a whole pool, so only the last one under each key is worth decoding.
        latest = {message.key(): message for message in committed(self.connection, self.topic, starts={partition: 0})}
        for message in latest.values():
            value = message.value()
            if self.is_checkpoint(message):
                snapshot.add(CHECKPOINT_KEY, value)
            elif value is not None:
                name, header, rows = read_entry(value)
                snapshot.headers[name] = header
                snapshot.rows[name] = {row.decision.client: row for row in rows}
