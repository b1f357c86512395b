"""What a worker has committed, and how it is doing. The worker writes it; scrapes and probes read it."""

import threading
import time
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field

from stream_ws.processing.processor import Outcome, Output
from stream_ws.scheduling.figures import Figures
from stream_ws.scheduling.pool import Pool

LATENCY_BUCKETS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 15.0, 60.0)
STUCK_AFTER = 300.0  # seconds; well above the longest honest round, a policy change in a pool of a million


@dataclass
class Activity:
    """Since this worker started."""

    events: Counter[Outcome] = field(default_factory=Counter)
    late_decisions: int = 0
    aborted_batches: int = 0
    restores: int = 0
    restore_seconds: float = 0.0  # of the latest one
    lag: int = 0
    partitions: int = 0
    pools: int = 0
    latency_within: list[int] = field(default_factory=lambda: [0] * len(LATENCY_BUCKETS))
    latency_count: int = 0
    latency_sum: float = 0.0


class Status:
    def __init__(self, stuck_after: float = STUCK_AFTER) -> None:
        self.ready = False
        self._stuck_after = stuck_after
        self._last_beat = time.monotonic()
        self._lock = threading.Lock()
        self._activity = Activity()
        self._pools: dict[str, Figures] = {}  # oldest first
        self._names: dict[int, set[str]] = {}  # by partition

    def beat(self) -> None:
        self._last_beat = time.monotonic()

    @property
    def stuck(self) -> bool:
        return time.monotonic() - self._last_beat > self._stuck_after

    def pools(self) -> dict[str, Figures]:
        with self._lock:
            return self._pools.copy()

    def activity(self) -> Activity:
        with self._lock:
            self._activity.partitions, self._activity.pools = len(self._names), len(self._pools)
            return deepcopy(self._activity)

    def restored(self, partition: int, pools: Iterable[Pool], seconds: float) -> None:
        figures = {pool.name: pool.figures() for pool in pools}
        with self._lock:
            self._show(partition, figures)
            self._activity.restores += 1
            self._activity.restore_seconds = seconds

    def released(self, partition: int) -> None:
        with self._lock:
            for name in self._names.pop(partition, ()):
                self._pools.pop(name, None)

    def committed(self, partition: int, output: Output, pools: Mapping[str, Pool], late: int = 0) -> None:
        figures = {name: pools[name].figures() for name in output.pools if name in pools}
        now = time.time() * 1000
        stamps = sorted(stamp for stamp in output.timestamps if stamp >= 0)
        past = stamps[: bisect_left(stamps, now)]  # a producer's clock may run ahead of ours
        with self._lock:
            self._show(partition, figures)
            for closed in output.pools.keys() - figures.keys():
                self._names[partition].discard(closed)
                self._pools.pop(closed, None)
            activity = self._activity
            activity.events += output.outcomes()
            activity.late_decisions += late
            activity.latency_count += len(stamps)
            activity.latency_sum += (now * len(past) - sum(past)) / 1000
            for index, bound in enumerate(LATENCY_BUCKETS):
                activity.latency_within[index] += len(stamps) - bisect_left(stamps, now - 1000 * bound)

    def aborted(self) -> None:
        with self._lock:
            self._activity.aborted_batches += 1

    def lagging(self, events: int) -> None:
        self._activity.lag = events

    def _show(self, partition: int, figures: dict[str, Figures]) -> None:
        self._names.setdefault(partition, set()).update(figures)
        self._pools.update(figures)
