"""A producer that reports a fatal error, such as being fenced, as the `KafkaException` that its callers expect.

While it flushes, confluent-kafka 2.16 sets that exception and then goes on to run delivery callbacks. Python notices
the pending exception inside the next callback, and raises a `SystemError` that is caused by it.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from confluent_kafka import KafkaError, KafkaException, Producer


class UnmaskingProducer(Producer):
    """Committing and aborting flush too, so they need the same care."""

    def flush(self, timeout: float = -1) -> int:
        with _unmasked():
            return super().flush(timeout)

    def commit_transaction(self, timeout: float = -1) -> None:
        with _unmasked():
            super().commit_transaction(timeout)

    def abort_transaction(self, timeout: float = -1) -> None:
        with _unmasked():
            super().abort_transaction(timeout)


@contextmanager
def _unmasked() -> Iterator[None]:
    try:
        yield
    except SystemError as mask:
        cause = mask.__cause__
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KafkaException):
            raise cause from None
        # A callback can also clear the pending exception, and then nothing says which error it was.
        raise KafkaException(KafkaError(KafkaError._FATAL, f"the producer has failed ({mask})", fatal=True)) from None
