"""Trying again without hiding why. Every loop that waits for Kafka reports its cause through `warn`."""

import logging
import time
from collections.abc import Callable
from typing import TypeVar

import structlog
from confluent_kafka import KafkaException

from stream_ws.kafka.connection import Connection, is_permanent

_REPEAT_SECONDS = 30
_QUIET_SECONDS = 2  # A new topic or a change of leader causes errors for a moment, which are not worth a warning.
_PAUSE_SECONDS = 0.2

Result = TypeVar("Result")

_warned_at: dict[tuple[str, object], float] = {}


def warn(message: str, **details: object) -> None:
    """Log a warning, unless the same message was logged for the same `topic` within the last 30 seconds.

    A worker logs through structlog. Any other program gets the warning through the standard `logging` module, because
    structlog would print it among the program's output.
    """
    subject = (message, details.get("topic"))
    now = time.monotonic()
    if subject in _warned_at and now - _warned_at[subject] < _REPEAT_SECONDS:
        return
    _warned_at[subject] = now
    if structlog.is_configured():
        structlog.get_logger().warning(message, **details)
    else:
        facts = "".join(f"; {name}: {value}" for name, value in details.items())
        logging.getLogger("stream_ws").warning("%s%s", message, facts)


def retry(connection: Connection, action: str, attempt: Callable[[], Result], seconds: float) -> Result:
    """Call `attempt` until it succeeds. Its `KafkaException` is raised if it is permanent, or after `seconds`.

    `action` completes the words "cannot ..." in the warning.
    """
    began = time.monotonic()
    while True:
        try:
            return attempt()
        except KafkaException as error:
            waited = time.monotonic() - began
            if is_permanent(error.args[0]) or waited > seconds:
                raise
            if waited > _QUIET_SECONDS:
                warn(f"cannot {action}; trying again", cause=connection.explain(error))
            time.sleep(_PAUSE_SECONDS)
