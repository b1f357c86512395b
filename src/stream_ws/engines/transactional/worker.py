"""The default engine's loop: read a batch of events, decide it, and commit it in one transaction.

Memory may run ahead of the table only within a batch. A batch that fails is sent again as it is. One that is late, or
whose outcome is unknown, is dropped together with its partitions' pools, which are then restored.
"""

import time

import structlog
from confluent_kafka import KafkaException, Message

from stream_ws.engines.data_loss import lost_records
from stream_ws.engines.deployment import open_deployment
from stream_ws.engines.topic_watch import TopicWatch
from stream_ws.engines.transactional.committing import Committer, Late
from stream_ws.engines.transactional.membership import Membership
from stream_ws.engines.transactional.pacing import Now, Pacer
from stream_ws.engines.transactional.partitions import Partitions
from stream_ws.engines.transactional.served import PartitionBatch, ServedPartition
from stream_ws.engines.transactional.ticker import Ticker
from stream_ws.engines.transactional.transactions import OutcomeUnknown
from stream_ws.kafka.connection import Connection
from stream_ws.kafka.continuity import check_last_read
from stream_ws.kafka.reading import OffsetGone, Reader
from stream_ws.kafka.topics import TopicPlan
from stream_ws.monitoring.logs import log_output
from stream_ws.monitoring.status import Status
from stream_ws.processing.settings import Clock, Settings
from stream_ws.processing.times import MILLISECOND, format_duration

log = structlog.get_logger()

# Larger batches spread the commit's cost, but on the wall clock a whole batch has to fit within the lead.
BATCH_SIZES = {Clock.WALL: 5000, Clock.EVENT: 20_000}

_STOP_SECONDS = 3  # A stopping worker waits this long for Kafka to take its last batch.
# A fenced worker needs this long to hear that it was expelled. Until then it would fence its successor in turn.
_EXPULSION_SECONDS = 1
_RESEND_PAUSE_SECONDS = 0.05


class Worker:
    """Creating a worker reaches Kafka, checks the topics and creates the missing ones. `run` serves until `stop`.

    `now` is the wall clock, in Unix nanoseconds. `heard_until` is for `Ticker`, if events come from a source topic.
    """

    def __init__(
        self,
        connection: Connection,
        settings: Settings,
        status: Status,
        plan: TopicPlan = TopicPlan(),  # noqa: B008
        batch_size: int | None = None,
        now: Now = time.time_ns,
        heard_until: Now | None = None,
    ) -> None:
        deployment = open_deployment(connection, connection.topics.schedule, connection.worker_group, settings, plan)
        self._connection = connection
        self._status = status
        self._batch_size = batch_size or BATCH_SIZES[settings.clock]
        self._stopped_at: float | None = None
        self._pacer = Pacer(settings, now) if settings.clock is Clock.WALL else None
        self._ticker = Ticker(connection, deployment.layout.partitions, now, heard_until) if self._pacer else None
        self._watch = TopicWatch(deployment)
        self._membership = Membership(connection)
        self._reader = Reader(connection, connection.topics.events)
        self._partitions = Partitions(deployment, settings, self._reader, status)
        self._committer = Committer(deployment, self._membership, self._watch, self._pacer, self._keep_going)

    def stop(self) -> None:
        """Finish the batch in flight and leave the group. This is safe in a signal handler and from any thread."""
        self._stopped_at = self._stopped_at or time.monotonic()

    def run(self) -> None:
        try:
            with self._reader, self._membership:
                while not self._stopped_at:
                    self._step()
        except OffsetGone as gone:
            self._watch.inspect()  # A topic that was recreated is the more telling cause.
            raise lost_records(self._connection, gone) from None
        finally:
            self._status.ready = False
            if self._ticker:
                self._ticker.close()

    def _keep_going(self) -> bool:
        """Every wait for Kafka calls this again and again, so it also shows that the loop is alive."""
        self._status.beat()
        self._status.lagging(self._reader.lag())
        return not self._stopped_at or time.monotonic() - self._stopped_at < _STOP_SECONDS

    def _step(self) -> None:
        self._status.beat()
        self._watch.poll()
        self._follow_group()
        if self._ticker:
            self._ticker.step(self._partitions.served)
        taken = self._take()
        if taken:
            self._watch.ask_about_events()
            with self._membership.batch_lock:
                self._deliver(self._decide(taken))
        self._status.lagging(self._reader.lag())

    def _follow_group(self) -> None:
        for partition in self._partitions.follow(self._membership.claims()):
            if self._pacer:
                self._pacer.forget(partition)
        self._status.ready = self._membership.joined and self._partitions.all_ready

    def _take(self) -> dict[int, list[Message]]:
        """The next events, by partition. A partition with an empty list needs only a new checkpoint.

        That is so when its settings have yet to be stated, and when it has only passed commit markers. Markers take up
        offsets, and unless the position past them is saved, their expiry would look like lost events.
        """
        taken = self._reader.take(0.1 if self._status.ready else 0.02, self._batch_size)
        # Settings are stated in the first batch, or in one transaction of their own once it is clear that none is near.
        if taken or (self._partitions.all_restored and self._reader.all_answered):
            for partition in self._partitions.needing_checkpoints():
                taken.setdefault(partition, [])
        return {
            partition: records
            for partition, records in taken.items()
            if self._follows_on(self._partitions.served[partition], records)
        }

    def _follows_on(self, served: ServedPartition, records: list[Message]) -> bool:
        """Stop if the partition was cut short and has grown again while the reader was disconnected.

        False means that Kafka did not answer. The partition is then restored, and its events are read again.
        """
        interruptions = self._reader.interruptions
        if not records or not served.last_event or served.interruptions_checked == interruptions:
            return True
        partition = served.claim.partition
        try:
            with Reader(self._connection, self._reader.topic) as reader:
                check_last_read(reader, partition, records[0].offset() or 0, served.last_event, self._keep_going)
        except KafkaException as error:
            log.warning(
                "cannot check the events; restoring", partition=partition, cause=self._connection.explain(error)
            )
            self._partitions.reload(served)
            return False
        served.interruptions_checked = interruptions
        return True

    def _decide(self, taken: dict[int, list[Message]]) -> list[PartitionBatch]:
        if self._ticker:
            self._ticker.batch_begins()
        wall = self._pacer.begin_batch() if self._pacer else None
        batches = []
        for partition, records in taken.items():
            served = self._partitions.served[partition]
            if served.claim.held:
                batches.append(served.decide(records, self._reader.positions[partition], wall))
        return batches

    def _deliver(self, batches: list[PartitionBatch]) -> None:
        """Commit the batches of the partitions that are still ours, or else drop them and restore their pools."""
        try:
            while self._keep_going():
                batches = [batch for batch in batches if batch.claim.held]
                if not batches:
                    return
                if self._committer.try_to_commit(batches):
                    self._publish(batches)
                    return
                self._status.ready = False
                self._watch.poll()
                time.sleep(_RESEND_PAUSE_SECONDS)
        except Late:
            assert self._pacer
            self._pacer.was_late(batch.partition for batch in batches)
            lead = self._pacer.lead // MILLISECOND * MILLISECOND
            log.warning("batch was late; deciding again", lead=format_duration(lead))
            self._start_over(batches)
        except OutcomeUnknown as unknown:
            log.warning("fenced or cut off during a commit; restoring", cause=str(unknown))
            time.sleep(_EXPULSION_SECONDS)
            self._committer.settle()
            self._start_over(batches)

    def _publish(self, batches: list[PartitionBatch]) -> None:
        """Show committed batches in the metrics and the log."""
        late_counts = [self._committer.late_decisions(batch) for batch in batches]
        if self._pacer:
            self._pacer.got_through(batch.partition for batch in batches)
        for batch, late in zip(batches, late_counts, strict=True):
            self._status.committed(batch.partition, batch.output, batch.served.processor.pools, late)
            log_output(batch.partition, batch.output)
            if self._ticker:
                self._ticker.committed(batch)

    def _start_over(self, batches: list[PartitionBatch]) -> None:
        self._status.aborted()
        for batch in batches:
            self._partitions.reload(batch.served)
