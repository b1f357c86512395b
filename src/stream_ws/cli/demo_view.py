"""What the demo shows: each policy's channels against the bound, its moves, and its objective over time."""

import time
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from statistics import fmean
from typing import NamedTuple

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from stream_ws.scheduling.figures import Figures
from stream_ws.scheduling.policies import POLICIES

_COLOURS = {"preemptive": "red", "lazy": "yellow", "classified": "green", "adaptive": "bright_blue"}
_EIGHTHS = " ▁▂▃▄▅▆▇█"
_CHART_BOTTOM = 1.0
_CHART_TOP = 2.5
_CHART_ROWS = 3
_MOST_POINTS = 2000
_SECONDS_BETWEEN_LINES = 3


class Standing(NamedTuple):
    """A policy's pools, taken together."""

    rounds: int
    clients: int
    channels: int
    bound: int
    moves: int
    objective: float
    mean_objective: float
    cap: int | None = None  # The sum of the pools' caps, if each has one.
    turned_away: int = 0
    expired: int = 0
    stale: int = 0

    @classmethod
    def of(cls, pools: list[Figures]) -> "Standing":
        """The objectives are means in which each pool weighs as much as it has rounds, or 1 before its first."""
        weights = [max(pool.rounds, 1) for pool in pools]
        caps = [pool.max_channels for pool in pools if pool.max_channels is not None]
        return cls(
            rounds=sum(pool.rounds for pool in pools),
            clients=sum(pool.clients for pool in pools),
            channels=sum(pool.channels for pool in pools),
            bound=sum(pool.lower_bound for pool in pools),
            moves=sum(pool.reallocations for pool in pools),
            objective=fmean([pool.objective for pool in pools], weights),
            mean_objective=fmean([pool.mean_objective for pool in pools], weights),
            cap=sum(caps) if len(caps) == len(pools) else None,
            turned_away=sum(pool.turned_away for pool in pools),
            expired=sum(pool.expired for pool in pools),
            stale=sum(pool.stale for pool in pools),
        )

    def optional_figures(self) -> dict[str, int]:
        """The figures of caps, leases and stays. They are shown only where they are not zero."""
        figures = {"cap": self.cap, "turned away": self.turned_away, "expired": self.expired, "stale": self.stale}
        return {name: value for name, value in figures.items() if value}


class DemoView:
    def __init__(self) -> None:
        self._now: dict[str, Standing] = {}
        self._objectives: defaultdict[str, deque[float]] = defaultdict(lambda: deque(maxlen=_MOST_POINTS))
        self._most_channels = 1
        self._printed_at = time.monotonic()

    def update(self, pools: Iterable[Figures]) -> None:
        """Take in the open pools. A policy whose pools have all been closed has no figures, and is no longer shown."""
        by_policy = defaultdict(list)
        for pool in pools:
            by_policy[pool.policy].append(pool)
        before = self._now
        self._now = {policy: Standing.of(by_policy[policy]) for policy in POLICIES if policy in by_policy}
        for policy, standing in self._now.items():
            if standing != before.get(policy):
                self._objectives[policy].append(standing.objective)
            self._most_channels = max(self._most_channels, standing.channels)

    def lines(self, final: bool = False) -> list[str]:
        """For output that is not a terminal: a line for each policy, every few seconds."""
        if not final and time.monotonic() - self._printed_at < _SECONDS_BETWEEN_LINES:
            return []
        self._printed_at = time.monotonic()
        if final and not self._now:
            return ["no pool is open"]
        return [_line(policy, standing) for policy, standing in self._now.items()]

    def picture(self, width: int) -> RenderableType:
        """For a terminal that is `width` columns wide."""
        chart_width = max(min((width - 30) // 2, 40), 8)
        grid = Table(box=None, pad_edge=False, padding=(0, 1, 1, 1), header_style="dim")
        for header in ("policy", "channels: █ bound ▒ excess", f"objective, {_CHART_BOTTOM:g} to {_CHART_TOP:g}", ""):
            grid.add_column(header, no_wrap=True)
        for policy, standing in self._now.items():
            colour = _COLOURS.get(policy, "")
            grid.add_row(
                Text(policy, f"bold {colour}"),
                self._channels(standing, colour, chart_width),
                Text(_chart(self._objectives[policy], chart_width), colour),
                Text.assemble(f"now  {standing.objective:.2f}\n", (f"mean {standing.mean_objective:.2f}", "bold")),
            )
        return Group(*self._headings(), Text(), grid)

    def _headings(self) -> list[Text]:
        """One policy speaks for all: they have the same clients, except under a cap, which only one can hold."""
        introduction = "The same events to every policy, through Kafka"
        if not self._now:
            state = "no pool is open" if self._objectives else "waiting for the first decisions"
            return [Text(f"{introduction}: {state}")]
        standing = next(iter(self._now.values()))
        headings = [Text(f"{introduction}: round {standing.rounds:,}, {standing.clients:,} clients")]
        optional = standing.optional_figures()
        if optional:
            headings.append(Text(", ".join(f"{name}: {value:,}" for name, value in optional.items())))
        return headings

    def _channels(self, standing: Standing, colour: str, width: int) -> Text:
        """A bar for the channels in use, whose solid part is the lower bound, and the numbers below it."""
        needed = round(width * standing.bound / self._most_channels)
        used = round(width * standing.channels / self._most_channels)
        return Text.assemble(
            ("█" * needed, colour),
            ("▒" * (used - needed), colour),
            " " * (width - used),
            f"\n{standing.channels:,} in use, {standing.bound:,} needed\n{standing.moves:,} moves",
        )


def _line(policy: str, standing: Standing) -> str:
    line = (
        f"{policy:<10} rounds={standing.rounds} clients={standing.clients} channels={standing.channels} "
        f"lower_bound={standing.bound} reallocations={standing.moves} "
        f"objective={standing.objective:.2f} mean_objective={standing.mean_objective:.2f}"
    )
    for name, value in standing.optional_figures().items():
        line += f" {name.replace(' ', '_')}={value}"
    return line


def _chart(history: Sequence[float], width: int) -> str:
    """The whole history as columns of block characters, thinned out to fit `width`."""
    values = list(history)
    if len(values) > width:
        values = [values[(column + 1) * len(values) // width - 1] for column in range(width)]
    shares = [(value - _CHART_BOTTOM) / (_CHART_TOP - _CHART_BOTTOM) for value in values]
    heights = [max(round(share * 8 * _CHART_ROWS), 1) for share in shares]  # They are in eighths of a row.
    rows = []
    for row in reversed(range(_CHART_ROWS)):
        eighths = [min(max(height - 8 * row, 0), 8) for height in heights]
        rows.append("".join(_EIGHTHS[count] for count in eighths).ljust(width))
    return "\n".join(rows)
