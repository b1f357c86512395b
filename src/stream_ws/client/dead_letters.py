"""Watching the dead-letter topic, where a client learns that an event was refused."""

from typing import NamedTuple

from confluent_kafka import Message

from stream_ws.client.notices import Refused, header_text, read_dead_letter
from stream_ws.kafka.connection import Connection
from stream_ws.kafka.reading import Reader, spans
from stream_ws.kafka.topics import require


class EventPlace(NamedTuple):
    """Where an event is in the events topic."""

    partition: int
    offset: int


class DeadLetter(NamedTuple):
    pool: str
    refused: Refused
    event: EventPlace | None  # This is None if the refused record was not in the events topic.


class DeadLetters:
    """Reads the dead letters that are committed from now on. For one thread at a time."""

    def __init__(self, connection: Connection) -> None:
        topic = connection.topics.dead_letters
        self.partitions = require(connection, topic)
        starts = spans(connection, topic, range(self.partitions))
        self.reader = Reader(connection, topic)
        for partition, span in starts.items():
            self.reader.start(partition, span.settled)

    def take(self, timeout: float) -> list[DeadLetter]:
        taken = self.reader.take(timeout).values()
        return [DeadLetter(*read_dead_letter(letter), _event_place(letter)) for letters in taken for letter in letters]


def _event_place(letter: Message) -> EventPlace | None:
    if header_text(letter, "topic") is not None:  # The partition and the offset are those of a source topic.
        return None
    try:
        return EventPlace(int(header_text(letter, "partition") or ""), int(header_text(letter, "offset") or ""))
    except ValueError:
        return None
