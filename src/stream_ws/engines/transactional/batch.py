"""One partition's share of a batch, and how it is written."""

from dataclasses import dataclass

from confluent_kafka import Producer

from stream_ws.engines.output import write_output, write_pool
from stream_ws.engines.transactional.membership import Claim
from stream_ws.kafka.connection import Topics
from stream_ws.kafka.producing import put
from stream_ws.kafka.topics import Layout
from stream_ws.processing.checkpoint import checkpoint_record
from stream_ws.processing.fixed_settings import FixedSettings
from stream_ws.processing.pools import Pools
from stream_ws.processing.processor import Output


@dataclass
class PartitionBatch:
    claim: Claim
    pools: Pools  # as they are after `output`
    output: Output
    offset: int  # of the next event

    def write(self, producer: Producer, topics: Topics, layout: Layout, ground: FixedSettings) -> None:
        write_output(producer, self.output, topics, layout)
        for name, changes in self.output.pools.items():
            write_pool(producer, topics.schedule, self.claim.partition, self.pools[name], changes)
        put(producer, topics.schedule, self.claim.partition, [checkpoint_record(self.offset, ground)])

    def decisions_before(self, slot: int) -> int:
        """How many of the decisions take effect before `slot`."""
        return sum(
            sum(decision.from_slot < slot for decision in changes.decisions)
            for changes in self.output.pools.values()
            if changes.decisions and changes.decisions[0].from_slot < slot
        )
