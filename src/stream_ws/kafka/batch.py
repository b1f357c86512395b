"""One partition's share of a batch, and how it is written."""

import time
from dataclasses import dataclass
from functools import partial
from itertools import repeat

from confluent_kafka import Producer

from stream_ws.kafka.connection import Topics
from stream_ws.kafka.membership import Claim
from stream_ws.kafka.topics import Layout
from stream_ws.kafka.transactions import put, wait_for_room
from stream_ws.processing.events import encode
from stream_ws.processing.ground import Ground
from stream_ws.processing.pools import Pools
from stream_ws.processing.processor import Output
from stream_ws.processing.routing import home_partition
from stream_ws.processing.table import checkpoint_record, pool_records


@dataclass
class Share:
    claim: Claim
    pools: Pools  # as they are after `output`
    output: Output
    offset: int  # of the next event

    def write(self, producer: Producer, topics: Topics, layout: Layout, ground: Ground) -> None:
        write_output(producer, self.output, topics, layout)
        for name, changes in self.output.pools.items():
            put(producer, topics.schedule, self.claim.partition, pool_records(self.pools[name], changes.touched))
        put(producer, topics.schedule, self.claim.partition, [checkpoint_record(self.offset, ground)])

    def decisions_before(self, slot: int) -> int:
        """How many of the decisions take effect before `slot`."""
        return sum(
            sum(decision.from_slot < slot for decision in changes.decisions)
            for changes in self.output.pools.values()
            if changes.decisions[0].from_slot < slot
        )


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
