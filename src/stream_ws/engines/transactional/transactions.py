"""A worker's transactional producer, and the fencing of whoever had a partition before.

A worker writes under the transactional id of one partition that it owns, and whoever gains a partition first takes
over that partition's id. So a dead or frozen worker's open transaction is aborted as soon as its partitions move,
rather than hiding the table until it times out.
"""

import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from contextlib import suppress
from functools import partial

from confluent_kafka import KafkaError, KafkaException, Producer, TopicPartition

from stream_ws.engines.transactional.membership import Claim
from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import Connection, is_permanent
from stream_ws.kafka.disposal import PATIENCE_SECONDS, discard, in_background

_STEP_SECONDS = 2  # of any blocking call, between which the caller may give up
_FAILURES_PER_PRODUCER = 5
TIMEOUT_SECONDS = 30
_LONGEST_TIMEOUT_SECONDS = 900  # brokers refuse more by default


class GaveUp(Exception):
    """Kafka has not answered for too long, or the caller no longer wants an answer."""


class OutcomeUnknown(Exception):
    """The producer is of no more use, and only the table can tell whether its last transaction was committed."""


def persist(call: Callable[[float], object], keep_going: Callable[[], bool]) -> None:
    """Repeat a transactional call while Kafka says that it may yet succeed.

    It runs on a thread of its own, because `send_offsets_to_transaction` can ignore its timeout and never return when
    the broker restarts under it (librdkafka 2.16).
    """
    deadline = time.monotonic() + PATIENCE_SECONDS
    while True:
        attempt = in_background(partial(call, _STEP_SECONDS), "transaction")
        while not wait([attempt], 0.2).done:
            if time.monotonic() > deadline or not keep_going():
                raise GaveUp
        try:
            attempt.result()
            return
        except KafkaException as error:
            if not error.args[0].retriable():
                raise
            if time.monotonic() > deadline or not keep_going():
                raise GaveUp from None
            time.sleep(0.01)


def take_over(connection: Connection, claim: Claim, keep_going: Callable[[], bool], **fixed: object) -> Producer:
    """A producer under the partition's id. Once this returns, every earlier one is fenced and its work settled."""
    producer = connection.producer({"transactional.id": f"{connection.prefix}.partition-{claim.partition}", **fixed})
    try:
        persist(producer.init_transactions, lambda: claim.held and keep_going())
    except (KafkaException, GaveUp):
        discard(producer)
        raise
    return producer


class Transactions:
    """One transaction at a time. Each step raises `KafkaException` or `GaveUp`; call `abort` then."""

    def __init__(self, connection: Connection, batch_bytes: int, keep_going: Callable[[], bool]) -> None:
        self._connection = connection
        self._keep_going = keep_going
        self._batch_bytes = batch_bytes
        self._timeout = int(connection.config.get("transaction.timeout.ms", TIMEOUT_SECONDS * 1000)) / 1000
        self._granted = self._timeout  # the longest that the broker has accepted
        self._producer: Producer | None = None
        self._identity: Claim | None = None
        self._began_at: float | None = None
        self._committing = False
        self._failures = 0  # in a row

    def begin(self, claim: Claim) -> Producer:
        """Start a transaction, under the id of `claim` if the one in use has gone with its partition."""
        if not (self._producer and self._identity and self._identity.held):
            self._drop_producer()
            self._identity = claim
            self._producer = self._open(claim)
        self._began_at, self._committing = time.monotonic(), False
        self._producer.begin_transaction()
        return self._producer

    def flush(self) -> None:
        """Records go before offsets. Then if the group accepts the offsets, any later owner finds the records too."""
        assert self._producer
        fewest, since = math.inf, time.monotonic()
        while waiting := self._producer.flush(_STEP_SECONDS):
            if waiting < fewest:
                fewest, since = waiting, time.monotonic()
            if time.monotonic() - since > PATIENCE_SECONDS or not self._keep_going():
                raise GaveUp

    def send_offsets(self, offsets: Sequence[TopicPartition], proof: object) -> None:
        assert self._producer
        persist(partial(self._producer.send_offsets_to_transaction, list(offsets), proof), self._keep_going)

    def commit(self) -> None:
        assert self._producer
        self._committing = True
        persist(self._producer.commit_transaction, self._keep_going)
        self._began_at, self._failures = None, 0

    def abort(self, cause: KafkaError | GaveUp | None = None) -> None:
        """Returns if nothing was committed. Raises `OutcomeUnknown`, or `StreamWsError` if the cause will last."""
        if isinstance(cause, KafkaError) and is_permanent(cause):
            raise StreamWsError(f"cannot write to Kafka: {self._connection.explain(cause)}")
        began_at, self._began_at = self._began_at, None
        if began_at is None or not self._producer:
            return
        aborted = False
        if not (self._committing or isinstance(cause, GaveUp)):  # after those, no abort can vouch for anything
            with suppress(KafkaException, GaveUp):
                persist(self._producer.abort_transaction, self._keep_going)
                aborted = True
        if time.monotonic() - began_at > self._timeout:  # or a huge round would time out again and again
            self._timeout = min(self._timeout * 4, max(self._timeout, _LONGEST_TIMEOUT_SECONDS))
            self._drop_producer()
        self._failures += 1
        if not aborted or self._failures % _FAILURES_PER_PRODUCER == 0:
            self._drop_producer()
        if not aborted:
            raise OutcomeUnknown

    def settle(self) -> None:
        """End a transaction of unknown outcome, so that restores need not wait for it. A new owner would do so too."""
        while self._identity and self._identity.held and not self._producer and self._keep_going():
            with suppress(GaveUp):
                self._producer = self._open(self._identity)

    def _drop_producer(self) -> None:
        if self._producer:
            discard(self._producer)
        self._producer = None

    def _open(self, claim: Claim) -> Producer:
        fixed = {
            "transaction.timeout.ms": int(self._timeout * 1000),
            "batch.size": self._batch_bytes,
            "linger.ms": 20,  # fewer, fuller requests, and no delay: every transaction ends with a flush
        }
        try:
            producer = take_over(self._connection, claim, self._keep_going, **fixed)
        except KafkaException as error:
            if error.args[0].code() != KafkaError.INVALID_TRANSACTION_TIMEOUT or self._timeout == self._granted:
                raise
            self._timeout = self._granted
            return self._open(claim)
        self._granted = self._timeout
        return producer
