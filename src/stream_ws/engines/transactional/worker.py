"""The default engine. One transaction a batch commits decisions, rows, forwards, dead letters and offsets together.

Memory may run ahead of the log only within a batch. A batch that fails is sent again as it is; one that is late, or
whose fate is unknown, is dropped together with its partitions' pools, which are then restored.
"""

import time
from contextlib import suppress

import structlog
from confluent_kafka import KafkaException, Message, TopicPartition

from stream_ws.engines.data_loss import events_gone
from stream_ws.engines.transactional.batch import PartitionBatch
from stream_ws.engines.transactional.membership import Membership
from stream_ws.engines.transactional.pacing import Pacer
from stream_ws.engines.transactional.partitions import Partitions
from stream_ws.engines.transactional.restore import Restorer
from stream_ws.engines.transactional.transactions import GaveUp, OutcomeUnknown, Transactions
from stream_ws.kafka.connection import Connection
from stream_ws.kafka.reading import OffsetGone, Reader
from stream_ws.kafka.table_reading import stored_settings
from stream_ws.kafka.topics import TopicPlan, prepare
from stream_ws.monitoring.logs import log_output
from stream_ws.monitoring.status import Status
from stream_ws.processing.fixed_settings import FixedSettings
from stream_ws.processing.settings import Clock, Settings
from stream_ws.processing.times import format_duration

log = structlog.get_logger()

# Larger batches spread the commit's cost, but on the wall clock a whole batch has to fit within the lead.
BATCH_SIZES = {Clock.WALL: 5000, Clock.EVENT: 20_000}

_STOP_SECONDS = 3  # how long a stopping worker waits for Kafka to take its last batch
_EXPULSION_SECONDS = 1  # long enough for a fenced worker to hear that it was expelled, and not fence back


class _Late(Exception):
    """A decision's `from_slot` began before its batch could be committed."""


class _NotOurs(Exception):
    """A partition of the batch has gone to another worker."""


class Worker:
    """Creating one reaches Kafka, creates missing topics and checks the ground. `run` serves until `stop`."""

    def __init__(
        self,
        connection: Connection,
        settings: Settings,
        status: Status,
        plan: TopicPlan = TopicPlan(),  # noqa: B008
        batch_size: int | None = None,
    ) -> None:
        self._connection = connection
        self._status = status
        self._batch_size = batch_size or BATCH_SIZES[settings.clock]
        self._stopped_at: float | None = None
        layout = prepare(connection, plan, connection.topics.schedule, connection.topics.faust_table)
        stored = stored_settings(connection, layout.partitions)
        if stored and stored.allocation_partitions < layout.allocation_partitions:
            layout = layout._replace(allocation_partitions=stored.allocation_partitions)
        self._layout, self._ground = layout, FixedSettings.of(settings, layout.partitions, layout.allocation_partitions)
        self._ground.check(stored or self._ground)
        self._pacer = Pacer(settings) if settings.clock is Clock.WALL else None
        self._transactions = Transactions(connection, layout.batch_bytes, self._keep_going)
        self._membership = Membership(connection)
        self._reader = Reader(connection, connection.topics.events)
        restorer = Restorer(connection, settings, self._ground)
        self._partitions = Partitions(restorer, self._reader, self._layout, status)

    def stop(self) -> None:
        """Finish the batch in flight and leave the group. Safe in a signal handler and from any thread."""
        self._stopped_at = self._stopped_at or time.monotonic()

    def run(self) -> None:
        try:
            with self._reader, self._membership:
                while not self._stopped_at:
                    self._step()
        except OffsetGone as gone:
            raise events_gone(self._connection, gone.partition) from None
        finally:
            self._status.ready = False

    def _keep_going(self) -> bool:
        """Called all through any wait for Kafka."""
        self._status.beat()
        self._status.lagging(self._reader.lag())
        return not self._stopped_at or time.monotonic() - self._stopped_at < _STOP_SECONDS

    def _step(self) -> None:
        self._status.beat()
        for partition in self._partitions.follow(self._membership.claims()):
            if self._pacer:
                self._pacer.forget(partition)
        self._status.ready = self._membership.joined and not self._partitions.restoring
        if taken := self._reader.take(0.1 if self._status.ready else 0.02, self._batch_size):
            with self._membership.batch_lock:
                self._deliver(self._decide(taken))
        self._status.lagging(self._reader.lag())

    def _decide(self, taken: dict[int, list[Message]]) -> list[PartitionBatch]:
        wall = self._pacer.begin_batch() if self._pacer else None
        shares = []
        for partition, records in taken.items():
            served = self._partitions.served[partition]
            # Without records the checkpoint still steps over transaction markers, lest they seem to be lost events.
            if served.claim.held and (records or served.checkpointed):
                served.checkpointed = True
                output = served.processor.process(records, wall)
                shares.append(
                    PartitionBatch(served.claim, served.processor.pools, output, self._reader.positions[partition])
                )
        return shares

    def _deliver(self, shares: list[PartitionBatch]) -> None:
        try:
            while (shares := [share for share in shares if share.claim.held]) and self._keep_going():
                if self._try_to_commit(shares):
                    self._publish(shares)
                    return
                self._status.ready = False
                time.sleep(0.05)
        except _Late:
            assert self._pacer
            self._pacer.was_late(share.claim.partition for share in shares)
            log.warning("batch was late; deciding again", lead=format_duration(self._pacer.lead // 10**6 * 10**6))
            self._start_over(shares)
        except OutcomeUnknown:
            log.warning("fenced or cut off during a commit; restoring")
            time.sleep(_EXPULSION_SECONDS)
            with suppress(KafkaException):  # the next transaction, or its timeout, settles it instead
                self._transactions.settle()
            self._start_over(shares)

    def _try_to_commit(self, shares: list[PartitionBatch]) -> bool:
        transactions, topics = self._transactions, self._connection.topics
        try:
            self._check_in_time(shares)
            producer = transactions.begin(shares[0].claim)
            for share in shares:
                share.write(producer, topics, self._layout, self._ground)
            transactions.flush()
            proof = self._membership.proof
            if proof is None or not all(share.claim.held for share in shares):
                raise _NotOurs
            transactions.send_offsets(
                [TopicPartition(topics.events, s.claim.partition, s.offset) for s in shares], proof
            )
            self._check_in_time(shares)
            transactions.commit()
        except _Late:
            transactions.abort()
            raise
        except _NotOurs:
            transactions.abort()
        except GaveUp as silence:
            transactions.abort(silence)
        except KafkaException as error:
            transactions.abort(error.args[0])
            log.warning("commit failed; sending the batch again", cause=self._connection.explain(error))
        else:
            return True
        return False

    def _check_in_time(self, shares: list[PartitionBatch]) -> None:
        if any(map(self._late_decisions, shares)):
            raise _Late

    def _late_decisions(self, share: PartitionBatch) -> int:
        return share.decisions_before(self._pacer.next_slot()) if self._pacer else 0

    def _publish(self, shares: list[PartitionBatch]) -> None:
        late = [self._late_decisions(share) for share in shares]
        if self._pacer:
            self._pacer.got_through(share.claim.partition for share in shares)
        for share, count in zip(shares, late, strict=True):
            self._status.committed(share.claim.partition, share.output, share.pools, count)
            log_output(share.claim.partition, share.output)

    def _start_over(self, shares: list[PartitionBatch]) -> None:
        self._status.aborted()
        for share in shares:
            self._partitions.reload(share.claim)
