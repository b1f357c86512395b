"""Writing the records that both engines write alike: decisions, forwarded events and dead letters."""

import time
from functools import partial
from itertools import repeat

from confluent_kafka import Producer

from stream_ws.kafka.connection import Topics
from stream_ws.kafka.producing import put, wait_for_room
from stream_ws.kafka.topics import Layout
from stream_ws.processing.events import encode
from stream_ws.processing.processor import Output
from stream_ws.processing.routing import home_partition


def write_output(producer: Producer, output: Output, topics: Topics, layout: Layout) -> None:
    """Decisions, forwards and dead letters."""
    for name, changes in output.pools.items():
        decisions = zip(repeat(name.encode()), map(encode, changes.decisions))
        put(producer, topics.allocations, home_partition(name, layout.allocation_partitions), decisions)
    oldest = max(time.time() * 1000 - layout.oldest_event // 2, 0)
    for home, timestamp, record in output.forwards:
        stamp = timestamp if timestamp > oldest else 0  # 0 is now; the source header has the true one either way
        send = partial(producer.produce, topics.events, partition=home, timestamp=stamp)
        wait_for_room(producer, partial(send, **record._asdict()))
    for letter in output.dead_letters:
        wait_for_room(producer, partial(producer.produce, topics.dead_letters, **letter._asdict()))
