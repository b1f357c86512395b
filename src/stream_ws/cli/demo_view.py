"""What the demo shows: each policy's channels against the bound, its moves, and its objective over time."""

import time
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from stream_ws.scheduling.figures import Figures
from stream_ws.scheduling.policies import POLICIES

_STYLES = {"preemptive": "red", "lazy": "yellow", "classified": "green", "adaptive": "bright_blue"}
_EIGHTHS = " ▁▂▃▄▅▆▇█"
_FLOOR, _CEILING = 1.0, 2.5  # of the objective's chart
_CHART_ROWS = 3
_MOST_POINTS = 2000
_PLAIN_SECONDS = 3


class Standing(NamedTuple):
    """A policy's pools, taken together."""

    rounds: int
    clients: int
    channels: int
    bound: int
    moves: int
    objective: float
    mean_objective: float

    @classmethod
    def of(cls, pools: list[Figures]) -> "Standing":
        rounds = sum(pool.rounds for pool in pools)
        return cls(
            rounds,
            sum(pool.clients for pool in pools),
            sum(pool.channels for pool in pools),
            sum(pool.lower_bound for pool in pools),
            sum(pool.reallocations for pool in pools),
            sum(pool.objective * pool.rounds for pool in pools) / rounds,
            sum(pool.mean_objective * pool.rounds for pool in pools) / rounds,
        )


class DemoView:
    def __init__(self) -> None:
        self._now: dict[str, Standing] = {}
        self._history: defaultdict[str, list[float]] = defaultdict(list)
        self._most_channels = 1
        self._printed_at = time.monotonic()

    def update(self, pools: Iterable[Figures]) -> None:
        by_policy = defaultdict(list)
        for pool in pools:
            by_policy[pool.policy].append(pool)
        for policy in filter(by_policy.__contains__, POLICIES):
            standing = Standing.of(by_policy[policy])
            if standing != self._now.get(policy):
                self._history[policy] = [*self._history[policy][-_MOST_POINTS:], standing.objective]
            self._now[policy] = standing
            self._most_channels = max(self._most_channels, standing.channels)

    def lines(self, final: bool = False) -> list[str]:
        """For output that is not a terminal: a line per policy, every few seconds."""
        if not final and time.monotonic() - self._printed_at < _PLAIN_SECONDS:
            return []
        self._printed_at = time.monotonic()
        return [
            f"{policy:<10} rounds={at.rounds} clients={at.clients} channels={at.channels} lower_bound={at.bound} "
            f"reallocations={at.moves} objective={at.objective:.2f} mean_objective={at.mean_objective:.2f}"
            for policy, at in self._standings()
        ]

    def picture(self, width: int) -> RenderableType:
        span = max(min((width - 30) // 2, 40), 8)
        grid = Table(box=None, pad_edge=False, padding=(0, 1, 1, 1), header_style="dim")
        for header in ("policy", "channels: █ bound ▒ excess", f"objective, {_FLOOR:g} to {_CEILING:g}", ""):
            grid.add_column(header, no_wrap=True)
        for policy, at in self._standings():
            style = _STYLES.get(policy, "")
            needed, used = (round(span * count / self._most_channels) for count in (at.bound, at.channels))
            channels = Text.assemble(
                ("█" * needed, style),
                ("▒" * (used - needed), style),
                " " * (span - used),
                f"\n{at.channels:,} in use, {at.bound:,} needed\n{at.moves:,} moves",
            )
            scores = Text.assemble(f"now  {at.objective:.2f}\n", (f"mean {at.mean_objective:.2f}", "bold"))
            grid.add_row(
                Text(policy, f"bold {style}"), channels, Text(_chart(self._history[policy], span), style), scores
            )
        first = next(iter(self._now.values()), None)
        heading = f"round {first.rounds:,}, {first.clients:,} clients" if first else "waiting for the first decisions"
        return Group(Text(f"The same events to every policy, through Kafka: {heading}\n"), grid)

    def _standings(self) -> list[tuple[str, Standing]]:
        return [(policy, self._now[policy]) for policy in POLICIES if policy in self._now]


def _chart(values: list[float], width: int) -> str:
    """The whole history, squeezed to `width` columns."""
    if len(values) > width:
        values = [values[(column + 1) * len(values) // width - 1] for column in range(width)]
    heights = [max(round((value - _FLOOR) / (_CEILING - _FLOOR) * 8 * _CHART_ROWS), 1) for value in values]
    return "\n".join(
        "".join(_EIGHTHS[min(max(height - 8 * row, 0), 8)] for height in heights).ljust(width)
        for row in reversed(range(_CHART_ROWS))
    )
