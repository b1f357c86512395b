"""Finding the last records of a kind in a topic, without reading the topic from its start."""

import time
from collections.abc import Callable, Iterable

from confluent_kafka import Message

from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import Connection
from stream_ws.kafka.reading import Reader, spans

_FIRST_TAIL = 16  # This many offsets are searched first. Each further search goes back 16 times as far.
_SEARCH_SECONDS = 60


class NoAnswer(StreamWsError):
    """Kafka fell silent, and it may be worth trying again."""


def read_tails(
    connection: Connection, topic: str, partitions: Iterable[int], wanted: Callable[[Message], bool]
) -> dict[int, list[Message]]:
    """For each partition that has any, its last few wanted records before the first open transaction."""
    found: dict[int, list[Message]] = {}
    searching = {
        partition: span for partition, span in spans(connection, topic, partitions).items() if span.start < span.settled
    }
    if not searching:
        return found
    deadline = time.monotonic() + _SEARCH_SECONDS
    length = _FIRST_TAIL
    with Reader(connection, topic) as reader:
        while searching:
            for partition, span in searching.items():
                reader.stop(partition)
                reader.start(partition, max(span.start, span.settled - length))
            ends = {partition: span.settled for partition, span in searching.items()}
            for messages in reader.until(ends, lambda: time.monotonic() < deadline):
                for message in filter(wanted, messages):
                    found.setdefault(message.partition() or 0, []).append(message)
            if time.monotonic() > deadline:
                raise NoAnswer(f"Kafka stopped answering while the end of {topic} was read")
            for partition, span in list(searching.items()):
                if partition in found or span.settled - length <= span.start:
                    reader.stop(partition)
                    del searching[partition]
            length *= _FIRST_TAIL
    return found
