"""What a log asks for, whoever schedules it: the fewest channels possible, and the channels that hashing would take."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from stream_ws.analysis.compare.hashing import Visit, hashed_peak
from stream_ws.analysis.compare.packed import PackedLog
from stream_ws.processing.events import Event
from stream_ws.recordings.entries import LoggedEvent
from stream_ws.scheduling.decisions import Assignment, Decision
from stream_ws.scheduling.load import Load

EXCERPT_ROUNDS = 100_000


class Excerpt(NamedTuple):
    """The rounds of the neediest pool around its peak. They follow the arrivals of the clients present before them."""

    pool: str
    rounds: int
    least: int
    log: PackedLog


@dataclass
class Demand:
    least: dict[str, int] = field(default_factory=dict)  # For each pool, its highest load, rounded up.
    hashing: dict[str, int] = field(default_factory=dict)
    hashing_is_partial: bool = False  # Some pool had too many slots, so only those around its peak were counted.
    excerpt: Excerpt | None = None  # Only a log of more than `EXCERPT_ROUNDS` rounds has one.


class _Step(NamedTuple):
    slot: int
    client: str
    window: int  # It is 0 if the client leaves.


class _PoolDemand:
    def __init__(self) -> None:
        self.steps: list[_Step] = []
        self.least = 0
        self.peak_step = 0  # This is the index of the step after which the load was highest.
        self._peak_load = 0.0
        self._windows: dict[str, int] = {}
        self._load = Load()

    def add(self, decision: Decision) -> None:
        old = self._windows.get(decision.client, 0)
        new = decision.window if isinstance(decision, Assignment) else 0
        if new == old:
            return  # The policy has only moved the client.
        if old:
            self._load.remove(self._windows.pop(decision.client))
        if new:
            self._load.add(new)
            self._windows[decision.client] = new
            self.least = max(self.least, self._load.ceiling())
        if self._load.value > self._peak_load:
            self._peak_load = self._load.value
            self.peak_step = len(self.steps)
        self.steps.append(_Step(decision.from_slot, decision.client, new))

    def visits(self) -> Iterator[Visit]:
        """Clients that never leave are followed until each of them has transmitted once after the last round."""
        present: dict[str, _Step] = {}
        for step in self.steps:
            arrival = present.pop(step.client, None)
            if arrival:
                yield Visit(arrival.client, arrival.window, arrival.slot, step.slot)
            if step.window:
                present[step.client] = step
        end = self.steps[-1].slot + max((arrival.window for arrival in present.values()), default=0)
        for arrival in present.values():
            yield Visit(arrival.client, arrival.window, arrival.slot, end)

    def excerpt(self, pool: str) -> Excerpt:
        first = max(0, min(self.peak_step - EXCERPT_ROUNDS // 2, len(self.steps) - EXCERPT_ROUNDS))
        chosen = self.steps[first : first + EXCERPT_ROUNDS]
        latest = {step.client: step for step in self.steps[:first]}
        present = sorted(step for step in latest.values() if step.window)
        events = (
            Event("arrival" if step.window else "departure", pool, step.client, step.window, step.slot)
            for step in present + chosen
        )
        return Excerpt(pool, len(chosen), self.least, PackedLog(LoggedEvent(0, event) for event in events))


class DemandMeter:
    """Reads the demand off the decisions of a run without a cap, in which leases and stays have had their effect."""

    def __init__(self) -> None:
        self._pools: dict[str, _PoolDemand] = {}

    def add(self, decisions: list[Decision]) -> None:
        """The decisions are those of one event, and so of one pool."""
        name = decisions[0].pool
        if name not in self._pools:
            self._pools[name] = _PoolDemand()
        for decision in decisions:
            self._pools[name].add(decision)

    def demand(self) -> Demand:
        demand = Demand()
        all_steps = sum(len(pool.steps) for pool in self._pools.values())
        for name, pool in self._pools.items():
            peak_slot = pool.steps[pool.peak_step].slot
            peak = hashed_peak(list(pool.visits()), peak_slot, pool.least, share=len(pool.steps) / all_steps)
            demand.least[name] = pool.least
            demand.hashing[name] = peak.channels
            demand.hashing_is_partial |= peak.is_partial
        if all_steps > EXCERPT_ROUNDS:
            neediest = max(demand.least, key=demand.least.__getitem__)
            demand.excerpt = self._pools[neediest].excerpt(neediest)
        return demand
