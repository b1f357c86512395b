"""A partition that this worker serves, and its part of a batch."""

from collections.abc import Sequence
from dataclasses import dataclass

from confluent_kafka import KafkaError, Message, Producer

from stream_ws.engines.data_loss import table_behind
from stream_ws.engines.deployment import Deployment
from stream_ws.engines.output import write_output, write_pool
from stream_ws.engines.transactional.membership import Claim
from stream_ws.kafka.producing import wait_for_room
from stream_ws.processing.checkpoint import Fingerprint, checkpoint_record
from stream_ws.processing.output import Output
from stream_ws.processing.processor import Processor, WallTime


@dataclass
class ServedPartition:
    claim: Claim
    processor: Processor
    last_event: Fingerprint | None
    table_end: int  # The table's next record must get at least this offset, or the table has lost records.
    # The partition's checkpoint is missing, or does not state this worker's settings and topics.
    needs_checkpoint: bool
    # The reader had been interrupted this often when `last_event` was last found in its place.
    interruptions_checked: int

    def decide(self, records: Sequence[Message], next_event: int, wall: WallTime | None) -> "PartitionBatch":
        """Apply the records to the pools. Memory is then ahead of the table until the batch is committed."""
        if records:
            self.last_event = Fingerprint.of(records[-1])
        self.needs_checkpoint = False
        return PartitionBatch(self, self.processor.process(records, wall), next_event)


@dataclass
class PartitionBatch:
    served: ServedPartition
    output: Output
    next_event: int  # This is the offset after the batch's last event.
    table_lost_records: bool = False

    @property
    def claim(self) -> Claim:
        return self.served.claim

    @property
    def partition(self) -> int:
        return self.served.claim.partition

    def write(self, producer: Producer, deployment: Deployment) -> None:
        """Produce the decisions, forwards and dead letters, then the changed rows, and last the checkpoint."""
        write_output(producer, self.output, deployment.connection.topics, deployment.layout)
        pools = self.served.processor.pools
        rows = 0
        for name, changes in self.output.pools.items():
            rows += write_pool(producer, deployment.table, self.partition, pools[name], changes)
        self._write_checkpoint(producer, deployment, lowest_offset=self.served.table_end + rows)

    def check_written(self, deployment: Deployment) -> None:
        """After a flush, stop if the records were appended to a table that has lost earlier ones."""
        if self.table_lost_records:
            raise table_behind(deployment.table, self.partition, f"it has had {self.served.table_end} records")

    def decisions_before(self, slot: int) -> int:
        """How many of the decisions take effect before `slot`."""
        count = 0
        for changes in self.output.pools.values():
            # A pool's `from_slot` never goes back, so its first decision tells whether there are any.
            if changes.decisions and changes.decisions[0].from_slot < slot:
                count += sum(decision.from_slot < slot for decision in changes.decisions)
        return count

    def _write_checkpoint(self, producer: Producer, deployment: Deployment, lowest_offset: int) -> None:
        def note_offset(error: KafkaError | None, message: Message) -> None:
            offset = message.offset()
            if error or offset is None or offset < 0:
                return
            if offset < lowest_offset:
                self.table_lost_records = True
            else:
                self.served.table_end = offset + 1

        key, value = checkpoint_record(self.next_event, deployment.fixed, deployment.topic_ids, self.served.last_event)
        wait_for_room(
            producer, lambda: producer.produce(deployment.table, value, key, self.partition, on_delivery=note_offset)
        )
