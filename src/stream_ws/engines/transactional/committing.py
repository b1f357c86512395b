"""One attempt to commit a batch.

A transaction holds, for each partition of the batch: its decisions, forwards and dead letters, the rows that changed,
a checkpoint, and the consumer group's offset. Readers see all of it or none of it.
"""

from collections.abc import Sequence
from contextlib import suppress

from confluent_kafka import KafkaException, TopicPartition

from stream_ws.engines.deployment import Deployment
from stream_ws.engines.topic_watch import TopicWatch
from stream_ws.engines.traces import OFFSET_NOTE
from stream_ws.engines.transactional.membership import Membership
from stream_ws.engines.transactional.pacing import Pacer
from stream_ws.engines.transactional.served import PartitionBatch
from stream_ws.engines.transactional.transactions import OutcomeUnknown, Transactions
from stream_ws.errors import StreamWsError
from stream_ws.kafka.retries import warn
from stream_ws.kafka.transactional import GaveUp, KeepGoing


class Late(Exception):
    """A decision's `from_slot` began before its batch could be committed."""


class _NotOurs(Exception):
    """A partition of the batch has gone to another worker, or the worker is outside its group."""


class Committer:
    def __init__(
        self,
        deployment: Deployment,
        membership: Membership,
        watch: TopicWatch,
        pacer: Pacer | None,
        keep_going: KeepGoing,
    ) -> None:
        self._deployment = deployment
        self._membership = membership
        self._watch = watch
        self._pacer = pacer
        self._transactions = Transactions(deployment.connection, deployment.layout.batch_bytes, keep_going)

    def try_to_commit(self, batches: Sequence[PartitionBatch]) -> bool:
        """False means that nothing was committed, and that the same batches may be tried again.

        Raises `Late` or `OutcomeUnknown` if they must be dropped instead.
        """
        try:
            self._commit(batches)
        except Late:
            self._transactions.abort()
            raise
        except _NotOurs:
            self._transactions.abort()
        except GaveUp as silence:
            self._transactions.abort(silence)
        except KafkaException as error:
            self._transactions.abort(error.args[0])
            warn("commit failed; sending the batch again", cause=self._deployment.connection.explain(error))
        except StreamWsError:
            # The worker is about to stop, and a transaction left open would hold up the table's readers.
            with suppress(OutcomeUnknown):
                self._transactions.abort()
            raise
        else:
            return True
        return False

    def settle(self) -> None:
        """End a transaction of unknown outcome. If that fails, the next transaction or the timeout ends it instead."""
        try:
            self._transactions.settle()
        except KafkaException as error:
            warn("cannot end an open transaction", cause=self._deployment.connection.explain(error))

    def late_decisions(self, batch: PartitionBatch) -> int:
        """How many of the batch's decisions are for slots that have begun."""
        return batch.decisions_before(self._pacer.next_slot()) if self._pacer else 0

    def _commit(self, batches: Sequence[PartitionBatch]) -> None:
        self._check_in_time(batches)
        producer = self._transactions.begin(batches[0].claim)
        for batch in batches:
            batch.write(producer, self._deployment)
        self._transactions.flush()
        self._watch.confirm_events()
        for batch in batches:
            batch.check_written(self._deployment)
        self._send_offsets(batches)
        self._check_in_time(batches)
        self._transactions.commit()

    def _send_offsets(self, batches: Sequence[PartitionBatch]) -> None:
        group_metadata = self._membership.group_metadata
        if group_metadata is None or not all(batch.claim.held for batch in batches):
            raise _NotOurs
        events = self._deployment.connection.topics.events
        offsets = [TopicPartition(events, batch.partition, batch.next_event, OFFSET_NOTE) for batch in batches]
        self._transactions.send_offsets(offsets, group_metadata)

    def _check_in_time(self, batches: Sequence[PartitionBatch]) -> None:
        if any(self.late_decisions(batch) for batch in batches):
            raise Late
