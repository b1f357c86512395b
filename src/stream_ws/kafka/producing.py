"""Handing records to a producer whose queue may be full."""

from collections.abc import Callable, Iterable
from functools import partial

from confluent_kafka import Producer


def put(producer: Producer, topic: str, partition: int, records: Iterable[tuple[bytes, bytes | None]]) -> None:
    produce = producer.produce
    for key, value in records:
        try:
            produce(topic, value, key, partition)
        except BufferError:
            wait_for_room(producer, partial(produce, topic, value, key, partition))


def wait_for_room(producer: Producer, produce: Callable[[], None]) -> None:
    """A full queue always drains in the end, if only by its records timing out."""
    while True:
        try:
            return produce()
        except BufferError:
            producer.poll(0.01)
