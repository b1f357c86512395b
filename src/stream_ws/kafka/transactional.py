"""Opening a transactional producer, and making its calls without ever hanging in one."""

import time
from collections.abc import Callable, Mapping
from concurrent.futures import wait
from functools import partial
from typing import NamedTuple

from confluent_kafka import KafkaError, KafkaException, Producer

from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import Connection
from stream_ws.kafka.coordinators import TRANSACTIONS, warn_unavailable
from stream_ws.kafka.disposal import PATIENCE_SECONDS, discard, in_background
from stream_ws.kafka.metadata import broker_config

CALL_SECONDS = 2  # No blocking call is longer, so that the caller can give up between calls.
_DEFAULT_TIMEOUT_MS = 30_000
_SHORTEST_TIMEOUT_MS = 1000  # librdkafka accepts nothing shorter.

KeepGoing = Callable[[], bool]


class GaveUp(Exception):
    """Kafka has not answered for too long, or the caller no longer wants an answer. The text says which."""


class OpenProducer(NamedTuple):
    producer: Producer
    timeout_ms: int  # The brokers abort a transaction that takes longer.


def persist(call: Callable[[float], object], keep_going: KeepGoing, seconds: float = PATIENCE_SECONDS) -> None:
    """Repeat a transactional call, which takes a timeout, for as long as Kafka says that it may yet succeed.

    The call runs on a thread of its own, because `send_offsets_to_transaction` can ignore its timeout and never return
    when the broker restarts under it (librdkafka 2.16).
    """
    deadline = time.monotonic() + seconds
    cause = "Kafka does not answer"

    def give_up_if_due() -> None:
        if not keep_going():
            raise GaveUp("the answer is no longer needed")
        if time.monotonic() > deadline:
            raise GaveUp(cause)

    while True:
        attempt = in_background(partial(call, CALL_SECONDS), "transaction")
        while not wait([attempt], 0.2).done:
            give_up_if_due()
        try:
            attempt.result()
            return
        except KafkaException as error:
            if not error.args[0].retriable():
                raise
            cause = error.args[0].str()
        give_up_if_due()
        time.sleep(0.01)


def open_producer(
    connection: Connection,
    transactional_id: str,
    keep_going: KeepGoing,
    fixed: Mapping[str, object] | None = None,
    timeout_ms: int | None = None,
) -> OpenProducer:
    """A producer under this id. Once this returns, every earlier one is fenced and its last transaction has ended.

    The transaction timeout is shortened if the brokers allow less. Raises `KafkaException` or `GaveUp`.
    """
    timeout_ms = timeout_ms or int(connection.config.get("transaction.timeout.ms", _DEFAULT_TIMEOUT_MS))
    while True:
        properties = {**(fixed or {}), "transactional.id": transactional_id, "transaction.timeout.ms": timeout_ms}
        producer = connection.producer(properties)
        try:
            persist(producer.init_transactions, keep_going)
            return OpenProducer(producer, timeout_ms)
        except GaveUp as silence:
            discard(producer)
            if keep_going():
                warn_unavailable(connection, TRANSACTIONS, str(silence))
            raise
        except KafkaException as error:
            discard(producer)
            if error.args[0].code() != KafkaError.INVALID_TRANSACTION_TIMEOUT:
                raise
        timeout_ms = _shorter_timeout(connection, timeout_ms)


def _shorter_timeout(connection: Connection, refused_ms: int) -> int:
    """The brokers' own limit, or half of the refused timeout if they do not show their limit."""
    limit_ms = int(broker_config(connection).get("transaction.max.timeout.ms", refused_ms))
    shorter_ms = limit_ms if limit_ms < refused_ms else refused_ms // 2
    if shorter_ms < _SHORTEST_TIMEOUT_MS:
        raise StreamWsError(f"the brokers refuse transactions of {refused_ms} ms: raise transaction.max.timeout.ms")
    return shorter_ms
