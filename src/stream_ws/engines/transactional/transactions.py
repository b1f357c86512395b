"""A worker's transactional producer, and the fencing of whoever had a partition before.

A worker writes under the transactional id of one partition that it owns, and whoever gains a partition first takes
over that partition's id. So a dead or frozen worker's open transaction is aborted as soon as its partitions move,
rather than hiding the table until it times out.
"""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from confluent_kafka import KafkaError, KafkaException, Producer, TopicPartition

from stream_ws.engines.transactional.membership import Claim
from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import Connection, is_permanent
from stream_ws.kafka.disposal import PATIENCE_SECONDS, discard
from stream_ws.kafka.transactional import CALL_SECONDS, GaveUp, KeepGoing, open_producer, persist

WORKER_ID_STEM = "partition"

_FAILURES_PER_PRODUCER = 5
_LONGEST_TIMEOUT_MS = 900_000  # By default, brokers refuse anything longer.
_OFFSETS_SECONDS = 5  # Sending offsets can hang for good when the group's coordinator dies, so we give up sooner.


class OutcomeUnknown(Exception):
    """The producer is of no more use, and only the table can tell whether its last transaction was committed."""


def fence(connection: Connection, claim: Claim, id_stem: str = WORKER_ID_STEM) -> None:
    """End the open transaction of the partition's previous owner, and keep that owner from committing another."""
    opened = open_producer(connection, _transactional_id(connection, claim, id_stem), lambda: claim.held)
    discard(opened.producer)


def _transactional_id(connection: Connection, claim: Claim, id_stem: str) -> str:
    return f"{connection.prefix}.{id_stem}-{claim.partition}"


class Transactions:
    """One transaction at a time. Each step may raise `KafkaException` or `GaveUp`, after which `abort` must follow."""

    def __init__(
        self, connection: Connection, batch_bytes: int, keep_going: KeepGoing, id_stem: str = WORKER_ID_STEM
    ) -> None:
        self._connection = connection
        self._keep_going = keep_going
        self._batch_bytes = batch_bytes
        self._id_stem = id_stem
        self._timeout_ms = 0  # This is not known until the brokers have granted one.
        self._producer: Producer | None = None
        self._identity: Claim | None = None  # The producer has the transactional id of this claim's partition.
        self._began_at: float | None = None  # This is None while no transaction is open.
        self._committing = False
        self._failures_in_a_row = 0

    def begin(self, claim: Claim) -> Producer:
        """Start a transaction. If the id in use has gone with its partition, take the id of `claim` instead."""
        if not (self._producer and self._identity and self._identity.held):
            self._drop_producer()
            self._identity = claim
            self._producer = self._open(claim)
        self._began_at = time.monotonic()
        self._committing = False
        self._producer.begin_transaction()
        return self._producer

    def flush(self) -> None:
        """Wait until Kafka has every record, for as long as it keeps taking some.

        This comes before `send_offsets`. Then, if the group accepts the offsets, any later owner finds the records too.
        """
        assert self._producer
        fewest_waiting = math.inf
        progress_at = time.monotonic()
        while True:
            waiting = self._producer.flush(CALL_SECONDS)
            if not waiting:
                return
            if waiting < fewest_waiting:
                fewest_waiting = waiting
                progress_at = time.monotonic()
            if time.monotonic() - progress_at > PATIENCE_SECONDS or not self._keep_going():
                raise GaveUp(
                    f"Kafka has not acknowledged {waiting} records: a partition has no leader, or has fewer replicas "
                    "in sync than min.insync.replicas"
                )

    def send_offsets(self, offsets: Sequence[TopicPartition], group_metadata: object) -> None:
        assert self._producer
        send = partial(self._producer.send_offsets_to_transaction, list(offsets), group_metadata)
        persist(send, self._keep_going, _OFFSETS_SECONDS)

    def commit(self) -> None:
        assert self._producer
        self._committing = True
        persist(self._producer.commit_transaction, self._keep_going)
        self._began_at = None
        self._failures_in_a_row = 0

    def abort(self, cause: KafkaError | GaveUp | None = None) -> None:
        """End the open transaction, and return if it is certain that nothing was committed.

        Raises `OutcomeUnknown` if that is not certain, and `StreamWsError` if the cause will last.
        """
        began_at = self._began_at
        self._began_at = None
        # After a commit has been asked for, or while a call still hangs, an abort would prove nothing.
        can_abort = not (self._committing or isinstance(cause, GaveUp))
        aborted = began_at is None or (can_abort and self._try_to_abort())
        if isinstance(cause, KafkaError) and is_permanent(cause):
            raise StreamWsError(f"cannot write to Kafka: {self._connection.explain(cause)}{_remedy(cause)}")
        if began_at is None:
            return
        if (time.monotonic() - began_at) * 1000 > self._timeout_ms:
            self._lengthen_timeout()
        self._failures_in_a_row += 1
        if not aborted or self._failures_in_a_row % _FAILURES_PER_PRODUCER == 0:
            self._drop_producer()
        if not aborted:
            raise OutcomeUnknown(self._explain(cause))

    def settle(self) -> None:
        """End a transaction of unknown outcome by taking over its id, so that restores need not wait for it."""
        while self._identity and self._identity.held and not self._producer and self._keep_going():
            with suppress(GaveUp):  # `open_producer` has logged the cause.
                self._producer = self._open(self._identity)

    def _try_to_abort(self) -> bool:
        assert self._producer
        try:
            persist(self._producer.abort_transaction, self._keep_going)
        except (KafkaException, GaveUp):
            return False
        return True

    def _lengthen_timeout(self) -> None:
        """Without this, a huge round would time out again and again. Only a new producer can have a new timeout."""
        self._timeout_ms = max(self._timeout_ms, min(4 * self._timeout_ms, _LONGEST_TIMEOUT_MS))
        self._drop_producer()

    def _explain(self, cause: KafkaError | GaveUp | None) -> str:
        if isinstance(cause, KafkaError):
            return self._connection.explain(cause)
        return self._connection.redact(str(cause or "the transaction could not be aborted"))

    def _drop_producer(self) -> None:
        if self._producer:
            discard(self._producer)
        self._producer = None

    def _open(self, claim: Claim) -> Producer:
        fixed = {
            "batch.size": self._batch_bytes,
            # This makes requests fewer and fuller. It delays nothing, because every transaction ends with a flush.
            "linger.ms": 20,
            # A record that has a callback of its own can then learn its offset.
            "delivery.report.only.error": False,
        }
        transactional_id = _transactional_id(self._connection, claim, self._id_stem)
        opened = open_producer(self._connection, transactional_id, self._keep_going, fixed, self._timeout_ms)
        self._timeout_ms = opened.timeout_ms
        return opened.producer


def _remedy(cause: KafkaError) -> str:
    if cause.code() == KafkaError.MSG_SIZE_TOO_LARGE:
        return "; if a topic's max.message.bytes was lowered, start the worker again, and otherwise raise it"
    return ""
