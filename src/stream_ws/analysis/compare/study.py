"""Which trials a comparison makes, and what they add up to."""

from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass, replace

from msgspec.structs import replace as with_fields

from stream_ws.analysis.compare.demand import Demand, Excerpt
from stream_ws.analysis.compare.packed import PackedLog
from stream_ws.analysis.compare.runner import Runner, ShowProgress
from stream_ws.analysis.compare.trials import Progress, Run, Trial, run_trial, under
from stream_ws.processing.settings import Limits, Settings
from stream_ws.recordings.entries import LoggedEvent
from stream_ws.scheduling.limits import SLOT_LIMIT
from stream_ws.scheduling.policies import POLICIES, PolicySettings

BASELINE = "never"  # This is `lazy` with a limit that it never reaches, so it moves nobody.
CAPPED_POLICY = "adaptive"
TRADE_OFF_COSTS = (0.1, 0.3, 1.0, 3.0, 10.0)

_SEARCH_EVENTS = 1_000_000  # The search for the lowest cap makes as many trials as fit into this many events.
_CURVE_SHARES = (0.5, 0.7, 0.85, 0.95, 1.0)  # The caps of the curve, as shares of the fewest channels possible.


@dataclass
class Sweeps:
    """The further trials that the report plots."""

    costs: list[Run]  # These are `adaptive` at each of `TRADE_OFF_COSTS`.
    caps: list[Run]  # These are `adaptive` under rising caps.
    excerpt: Excerpt | None  # On a long log, they cover only this part.


@dataclass
class Study:
    runs: list[Run]  # These are the policies without a cap, and last the baseline.
    demand: Demand
    tightest: Run | None  # This is the lowest cap that was found to turn nobody away.
    asked: Run | None  # This is the cap that the user asked about.
    overruled: int  # This many `configure` events of the log had a policy or a cap, which the trials left out.
    sweeps: Sweeps | None = None


def study(
    log: PackedLog, settings: Settings, jobs: int = 1, show: ShowProgress = lambda *_: None, sweeps: bool = False
) -> Study:
    """Compare the policies on `jobs` cores. A cap in `settings` is tried besides, and does not bind the others."""
    policies = _contenders(settings)
    adaptive = policies[CAPPED_POLICY]
    with Runner(log, jobs, show) as runner:
        # The later trials depend on these two, so they go first.
        order = dict.fromkeys([CAPPED_POLICY, BASELINE, *policies])
        started = {
            label: runner.start(Trial(label, under(settings, policies[label]), measures_demand=label == BASELINE))
            for label in order
        }
        asked = None
        if settings.max_channels is not None:
            asked = runner.start(Trial(CAPPED_POLICY, under(settings, adaptive, settings.max_channels)))
        uncapped = runner.result(started[CAPPED_POLICY])
        demand = runner.result(started[BASELINE]).demand
        assert demand is not None
        least = max(demand.least.values(), default=1)

        search = _CapSearch(runner, under(settings, adaptive), len(log))
        tightest = search.lowest_cap(least, uncapped.peak_channels)
        if asked and runner.result(asked).turned_away == 0:
            enough = [run for run in (tightest, runner.result(asked)) if run]
            tightest = min(enough, key=lambda run: run.channels_given)
        result = Study(
            runs=[runner.result(started[label]) for label in policies],
            demand=demand,
            tightest=tightest,
            asked=runner.result(asked) if asked else None,
            overruled=log.overruled,
        )
        if sweeps:
            result.sweeps = _sweep(runner, under(settings, adaptive), result, uncapped)
    return result


def compare(events: Sequence[LoggedEvent], settings: Settings, progress: Progress = lambda done: None) -> list[Run]:
    """Every policy and the baseline, without a cap, one after the other."""
    log = PackedLog(events)
    trials = [Trial(label, under(settings, policy)) for label, policy in _contenders(settings).items()]
    return [run_trial(trial, log, progress) for trial in trials]


def trade_off(
    events: Sequence[LoggedEvent], settings: Settings, done: Sequence[Run], progress: Progress = lambda done: None
) -> list[Run]:
    """`adaptive` at each of `TRADE_OFF_COSTS`. A run that is among those `done` is not made again."""
    log = PackedLog(events)
    known = {run.settings: run for run in done}
    return [known.get(trial.settings.policy) or run_trial(trial, log, progress) for trial in _cost_trials(settings)]


def _contenders(settings: Settings) -> dict[str, PolicySettings]:
    contenders = {name: with_fields(settings.policy, name=name) for name in POLICIES}
    contenders[BASELINE] = with_fields(settings.policy, name="lazy", lazy_limit="never")
    return contenders


def _cost_trials(settings: Settings, log: PackedLog | None = None) -> list[Trial]:
    policies = [with_fields(settings.policy, name="adaptive", reallocation_cost=cost) for cost in TRADE_OFF_COSTS]
    return [Trial("adaptive", under(settings, policy), log) for policy in policies]


class _CapSearch:
    """Under a cap the policy makes room before it opens a channel, so a cap below its usual peak is often enough."""

    def __init__(self, runner: Runner, settings: Settings, events: int) -> None:
        self._runner = runner
        self._settings = settings
        self._trials_left = max(_SEARCH_EVENTS // events, 1)

    def lowest_cap(self, least: int, uncapped_peak: int) -> Run | None:
        """Bisect the caps. Only a cap that a trial has shown to turn nobody away is returned."""
        best = None
        low = least
        high = max(uncapped_peak, least)
        # Until some cap has passed, the last trial is kept for the highest, which is the likeliest to.
        while low < high and self._trials_left > (0 if best else 1):
            middle = (low + high) // 2
            run = self._try(middle)
            if run.turned_away:
                low = middle + 1
            else:
                best = run
                high = middle
        if best:
            return best
        run = self._try(high)
        return None if run.turned_away else run

    def _try(self, cap: int) -> Run:
        self._trials_left -= 1
        trial = Trial(CAPPED_POLICY, replace(self._settings, max_channels=cap), stops_when_full=True)
        return self._runner.result(self._runner.start(trial))


def _sweep(runner: Runner, settings: Settings, result: Study, uncapped: Run) -> Sweeps:
    excerpt = result.demand.excerpt
    log = None
    known = [run for run in (uncapped, result.tightest, result.asked) if run]
    if excerpt:
        # An excerpt has its expiries written out as departures, and has passed the limits already.
        no_jumps = Limits(settings.limits.max_clients, max_jump=SLOT_LIMIT * settings.slot_length)
        settings = replace(settings, lease=None, limits=no_jumps)
        log = excerpt.log
        known = []

    def start(trial: Trial) -> Future[Run] | Run:
        for run in known:
            if (run.settings, run.max_channels) == (trial.settings.policy, trial.settings.max_channels):
                return run
        return runner.start(trial)

    def finish(started: Future[Run] | Run) -> Run:
        return started if isinstance(started, Run) else runner.result(started)

    caps = [start(Trial(CAPPED_POLICY, replace(settings, max_channels=cap), log)) for cap in _caps(result, uncapped)]
    costs = [start(trial) for trial in _cost_trials(settings, log)]
    return Sweeps([finish(started) for started in costs], [finish(started) for started in caps], excerpt)


def _caps(result: Study, uncapped: Run) -> list[int]:
    """The caps at which to plot the clients turned away. They lie closer together where few are."""
    least = max(result.demand.least.values(), default=1)
    enough = max((result.tightest or uncapped).channels_given, 1)
    caps = {max(round(share * least), 1) for share in _CURVE_SHARES}
    caps |= {(least + enough) // 2, enough}
    if result.asked and result.asked.max_channels and result.asked.max_channels < enough:
        caps.add(result.asked.max_channels)
    return sorted(caps)
