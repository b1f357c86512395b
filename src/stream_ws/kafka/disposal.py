"""Clients are disposable.

After an outage, librdkafka can be left for good with no broker or no leader for a partition (its issues 4804 and
5301), and then even closing may block. So whoever waits on a client bounds the wait, and replaces the client after.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

from confluent_kafka import Consumer, Producer

PATIENCE_SECONDS = 10  # without any sign of life
_CLOSE_SECONDS = 1

Result = TypeVar("Result")


def discard(client: Consumer | Producer) -> None:
    """Close a client, dropping whatever it has not sent, and wait only briefly for that."""

    def close() -> None:
        if isinstance(client, Producer):
            client.purge(blocking=False)
        client.close()

    wait([in_background(close, "discard")], _CLOSE_SECONDS)


def in_background(work: Callable[[], Result], name: str) -> Future[Result]:
    """On a thread that can be abandoned: unlike an executor's, it does not keep the process from ending."""
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, name=name, daemon=True).start()
    return future
