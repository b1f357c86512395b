"""Building a partition's pools from the table that Faust has recovered, and checking that nothing is lost."""

import time
from collections.abc import Mapping
from dataclasses import dataclass

from msgspec.structs import replace

from stream_ws.engines.data_loss import check_events, check_headers, check_table, events_reader, first_event
from stream_ws.engines.deployment import Deployment, check_may_restate
from stream_ws.engines.faust.entries import EntryProcessor, entry_key, is_entry_of
from stream_ws.engines.faust.progress import Progress
from stream_ws.engines.traces import find_traces
from stream_ws.kafka.reading import spans
from stream_ws.processing.checkpoint import decode_checkpoint
from stream_ws.processing.settings import Settings


@dataclass
class ServedPartition:
    processor: EntryProcessor
    progress: Progress
    needs_checkpoint: bool  # The stored checkpoint is missing, or does not state this worker's settings and topics.
    read_at: float  # This is when events were last read or checked, by `time.monotonic`.


@dataclass
class Restorer:
    deployment: Deployment
    settings: Settings
    room: int  # An entry may have this many bytes.

    def restore(self, partition: int, table: Mapping[bytes, bytes], only_worker: bool) -> ServedPartition:
        """`only_worker` says that this worker owns all partitions. This blocks while it talks to Kafka."""
        deployment = self.deployment
        connection = deployment.connection
        layout = deployment.layout
        stored = table.get(entry_key(partition))
        checkpoint = None if stored is None else decode_checkpoint(stored)
        if checkpoint and not checkpoint.in_use:
            check_may_restate(deployment, checkpoint.ground, only_worker)
        first = 0 if checkpoint else first_event(connection, partition)
        progress = Progress.start(stored, first, deployment.fixed, self.settings)
        entries = [value for key, value in table.items() if is_entry_of(partition, key)]
        processor = EntryProcessor(entries, self.settings, deployment.fixed, partition, self.room)

        found = find_traces(connection, deployment.group, [partition], layout.partitions, layout.allocation_partitions)
        traces = found[partition]
        span = spans(connection, deployment.table, [partition])[partition]
        check_table(deployment.table, partition, span, checkpoint, traces)
        if not progress.within_a_batch:  # Within one, decisions are rightly ahead of the table.
            check_headers(deployment.table, partition, processor.headers(), traces)
        if checkpoint:
            with events_reader(connection, deployment.table) as reader:
                check_events(reader, partition, deployment.states[reader.topic], checkpoint)

        progress = replace(progress, topic_ids=deployment.topic_ids)
        return ServedPartition(processor, progress, not deployment.is_stated_in(checkpoint), time.monotonic())
