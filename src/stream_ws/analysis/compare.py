"""Every policy on one log, beside the baseline that never reallocates."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from msgspec.structs import replace as with_fields

from stream_ws.analysis.replay import replay
from stream_ws.processing.pools import Pools
from stream_ws.processing.settings import Settings
from stream_ws.recordings.entries import BadRow, LoggedEvent
from stream_ws.scheduling.figures import Figures
from stream_ws.scheduling.policies import POLICIES, PolicySettings

BASELINE = "never"
SAMPLES = 1200  # points along a curve, however long the log
TRADE_OFF_COSTS = (0.1, 0.3, 1.0, 3.0, 10.0)
_NOTABLE = 0.01  # a smaller difference in channel-slots is not worth a word
_TICK = 1000

Progress = Callable[[int], object]  # hears how many more events are done


@dataclass(frozen=True)
class Run:
    """One policy on the whole log. Means weigh each pool by its rounds."""

    label: str
    settings: PolicySettings
    pools: list[Figures]
    samples: list[Figures]  # of the busiest pool, along its rounds
    refusals: list[BadRow]

    def total(self, figure: str) -> int:
        return sum(getattr(pool, figure) for pool in self.pools)

    def mean(self, figure: str) -> float:
        return sum(float(getattr(pool, figure)) * pool.rounds for pool in self.pools) / max(self.total("rounds"), 1)

    @property
    def reallocations_per_round(self) -> float:
        return self.total("reallocations") / max(self.total("rounds"), 1)


COLUMNS: dict[str, Callable[[Run], str]] = {
    "policy": lambda run: run.label,
    "mean objective": lambda run: f"{run.mean('mean_objective'):.3f}",
    "mean ratio": lambda run: f"{run.mean('mean_ratio'):.3f}",
    "realloc. a round": lambda run: f"{run.reallocations_per_round:.3f}",
    "retimes": lambda run: f"{run.total('retimes'):,}",
    "bridges": lambda run: f"{run.total('bridges'):,}",
    "channel-slots": lambda run: f"{run.total('channel_slots'):,}",
}


def busiest_pool(events: Sequence[LoggedEvent]) -> tuple[str, int]:
    """Its name and its number of events."""
    return Counter(entry.event.pool for entry in events).most_common(1)[0]


def run_policy(
    label: str, policy: PolicySettings, events: Sequence[LoggedEvent], settings: Settings, progress: Progress
) -> Run:
    pools = Pools(replace(settings, policy=policy, pool_policies={}))
    watched, length = busiest_pool(events)
    stride = -(-length // SAMPLES)
    samples, refusals = [], list[BadRow]()
    for start in range(0, len(events), _TICK):
        chunk = events[start : start + _TICK]
        for decisions in replay(chunk, pools, refusals.append):
            if decisions[0].pool == watched and (decisions[0].round - 1) % stride == 0:
                samples.append(pools[watched].figures())
        progress(len(chunk))
    return Run(label, policy, [pool.figures() for pool in pools.values()], samples, refusals)


def compare(events: Sequence[LoggedEvent], settings: Settings, progress: Progress = lambda done: None) -> list[Run]:
    contenders = {name: with_fields(settings.policy, name=name) for name in POLICIES}
    contenders[BASELINE] = with_fields(settings.policy, name="lazy", lazy_limit="never")
    return [run_policy(label, policy, events, settings, progress) for label, policy in contenders.items()]


def trade_off(
    events: Sequence[LoggedEvent], settings: Settings, done: Sequence[Run], progress: Progress = lambda done: None
) -> list[Run]:
    """`adaptive` at each of `TRADE_OFF_COSTS`."""
    known = {run.settings: run for run in done}
    policies = [with_fields(settings.policy, name="adaptive", reallocation_cost=cost) for cost in TRADE_OFF_COSTS]
    return [known.get(policy) or run_policy("adaptive", policy, events, settings, progress) for policy in policies]


def recommendation(runs: Sequence[Run]) -> str:
    """The lowest mean objective; among equals, the fewest moves."""
    best, second, *_ = sorted(runs, key=lambda run: (run.mean("mean_objective"), run.total("reallocations")))
    flags = "--policy lazy --lazy-limit never" if best.label == BASELINE else f"--policy {best.label}"
    text = (
        f"Recommendation: {flags}. Its mean objective is {best.mean('mean_objective'):.3f}, "
        f"against {second.mean('mean_objective'):.3f} for the next best ({second.label})."
    )
    leanest = min(runs, key=lambda run: run.total("channel_slots"))
    if (saving := 1 - leanest.total("channel_slots") / max(best.total("channel_slots"), 1)) > _NOTABLE and saving < 1:
        text += f" If moves cost nothing, {leanest.label} uses {saving:.0%} fewer channel-slots."
    return text
