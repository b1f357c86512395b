"""How much of each channel a pool's placements take."""

from collections import Counter
from collections.abc import Collection, Iterable

from stream_ws.scheduling.decisions import Assignment
from stream_ws.scheduling.load import Load


class Occupancy:
    """Running sums over every active client's latest decision."""

    def __init__(self, decisions: Iterable[Assignment]) -> None:
        self.load = Load()
        self._periods: dict[int, Counter[int]] = {}  # For each channel, how many of its clients have each period.
        for decision in decisions:
            self.add(decision)

    @property
    def channels(self) -> Collection[int]:
        """The numbers of the channels that hold a placement."""
        return self._periods.keys()

    def fill(self, channel: int) -> float:
        """The share of the channel's slots that placements take, from 0 to 1."""
        return sum(count / period for period, count in self._periods.get(channel, {}).items())

    def clients_on(self, channel: int) -> int:
        return sum(self._periods.get(channel, {}).values())

    def add(self, decision: Assignment) -> None:
        self.load.add(decision.window)
        self._periods.setdefault(decision.channel, Counter())[decision.period] += 1

    def remove(self, decision: Assignment) -> None:
        self.load.remove(decision.window)
        periods = self._periods[decision.channel]
        periods[decision.period] -= 1
        if not periods[decision.period]:
            del periods[decision.period]
        if not periods:
            del self._periods[decision.channel]
