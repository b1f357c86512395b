"""The wall clock: when decisions take effect, and how much more lead to take after a batch came too late."""

import time
from collections.abc import Callable, Iterable

from stream_ws.processing.processor import WallTime
from stream_ws.processing.settings import Settings
from stream_ws.processing.times import MILLISECOND

_LEAST_LEAD = 100 * MILLISECOND  # after a late batch


class Pacer:
    def __init__(self, settings: Settings, now: Callable[[], int] = time.time_ns) -> None:
        self.lead = settings.lead
        self._settings = settings
        self._now = now
        self._began = self._began_working = 0
        self._owed: set[int] = set()  # partitions whose late batch has yet to be decided again

    def begin_batch(self) -> WallTime:
        self._began, self._began_working = time.monotonic_ns(), time.thread_time_ns()
        return WallTime.at(self._now(), self.lead, self._settings.slot_length)

    def next_slot(self) -> int:
        """The first slot that has not begun."""
        return -(-self._now() // self._settings.slot_length)

    def was_late(self, partitions: Iterable[int]) -> None:
        """Time spent waiting for Kafka does not count: an outage is over by now, and `from_slot` never goes back."""
        self._owed.update(partitions)
        worked = time.thread_time_ns() - self._began_working
        self.lead = max(2 * self.lead, self._settings.lead + 2 * worked, _LEAST_LEAD)

    def got_through(self, partitions: Iterable[int]) -> None:
        """Once nothing is owed, come back down toward the configured lead."""
        self._owed.difference_update(partitions)
        if not self._owed:
            self.lead = min(self.lead, max(self._settings.lead, 2 * (time.monotonic_ns() - self._began)))

    def forget(self, partition: int) -> None:
        self._owed.discard(partition)
