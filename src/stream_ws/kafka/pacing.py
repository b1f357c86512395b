"""The wall clock: when decisions take effect, and how much more lead to take after a batch came too late."""

import time
from collections.abc import Callable, Iterable

from stream_ws.processing.processor import WallTime
from stream_ws.processing.settings import Settings


class Pacer:
    def __init__(self, settings: Settings, now: Callable[[], int] = time.time_ns) -> None:
        self.lead = settings.lead
        self._settings = settings
        self._now = now
        self._began = 0
        self._owed: set[int] = set()  # partitions whose late batch has yet to be decided again

    def begin_batch(self) -> WallTime:
        self._began = time.monotonic_ns()
        return WallTime.at(self._now(), self.lead, self._settings.slot_length)

    def next_slot(self) -> int:
        """The first slot that has not begun."""
        return -(-self._now() // self._settings.slot_length)

    def was_late(self, partitions: Iterable[int]) -> None:
        self._owed.update(partitions)
        self.lead = max(self.lead, self._settings.lead + 2 * self._elapsed())

    def got_through(self, partitions: Iterable[int]) -> None:
        """Return to the configured lead once nothing is owed and a batch would have fitted in it."""
        self._owed.difference_update(partitions)
        if not self._owed:
            spare = self._settings.lead - 2 * self._elapsed()
            self.lead = self._settings.lead if spare >= 0 else min(self.lead, self._settings.lead + 2 * self._elapsed())

    def forget(self, partition: int) -> None:
        self._owed.discard(partition)

    def _elapsed(self) -> int:
        return time.monotonic_ns() - self._began
