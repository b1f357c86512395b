"""Running a worker together with other loops in one process."""

from concurrent.futures import wait
from typing import Protocol

from stream_ws.kafka.disposal import in_background

_STOP_SECONDS = 10


class Runnable(Protocol):
    def run(self) -> None:
        """Work until `stop` is called."""

    def stop(self) -> None:
        """Make `run` return soon. This must be safe in a signal handler and from any thread."""


class Together:
    """Runs `worker` on the calling thread and `companion` on another. When either ends, the other is stopped."""

    def __init__(self, worker: Runnable, companion: Runnable) -> None:
        self._worker = worker
        self._companion = companion

    def run(self) -> None:
        companion_ended = in_background(self._companion.run, "companion")
        companion_ended.add_done_callback(lambda _: self._worker.stop())
        try:
            self._worker.run()
        finally:
            self._companion.stop()
            wait([companion_ended], _STOP_SECONDS)
        if companion_ended.done():
            companion_ended.result()  # This raises the error with which the companion ended, if there was one.

    def stop(self) -> None:
        self._worker.stop()
        self._companion.stop()
