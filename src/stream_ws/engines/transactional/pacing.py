"""The wall clock: when decisions take effect, and how much more lead to take after a batch came too late."""

import time
from collections.abc import Callable, Iterable

from stream_ws.processing.processor import WallTime
from stream_ws.processing.settings import Settings
from stream_ws.processing.times import MILLISECOND

_LEAST_LEAD_WHEN_LATE = 100 * MILLISECOND

Now = Callable[[], int]  # It gives the time of day in Unix nanoseconds.


class Pacer:
    def __init__(self, settings: Settings, now: Now = time.time_ns) -> None:
        self.lead = settings.lead
        self._settings = settings
        self._now = now
        self._batch_began = 0
        self._cpu_time_at_begin = 0
        self._late_partitions: set[int] = set()  # Each had a late batch that has yet to be decided again and committed.

    def begin_batch(self) -> WallTime:
        self._batch_began = time.monotonic_ns()
        self._cpu_time_at_begin = time.thread_time_ns()
        return WallTime.at(self._now(), self.lead, self._settings.slot_length)

    def next_slot(self) -> int:
        """The first slot that has not begun."""
        return -(-self._now() // self._settings.slot_length)

    def was_late(self, partitions: Iterable[int]) -> None:
        """Lengthen the lead enough for the batch to get through when it is decided again.

        Only the time spent computing counts. An outage that made the batch late is over by now, and a lead as long as
        the outage would postpone all later decisions too, because a pool's `from_slot` never goes back.
        """
        self._late_partitions.update(partitions)
        cpu_time = time.thread_time_ns() - self._cpu_time_at_begin
        self.lead = max(2 * self.lead, self._settings.lead + 2 * cpu_time, _LEAST_LEAD_WHEN_LATE)

    def got_through(self, partitions: Iterable[int]) -> None:
        """Shrink the lead again once every late batch has been committed."""
        self._late_partitions.difference_update(partitions)
        if not self._late_partitions:
            batch_time = time.monotonic_ns() - self._batch_began
            self.lead = min(self.lead, max(self._settings.lead, 2 * batch_time))

    def forget(self, partition: int) -> None:
        """The partition has gone to another worker, so its late batch will not be committed here."""
        self._late_partitions.discard(partition)
