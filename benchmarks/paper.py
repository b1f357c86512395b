"""`make paper`: the paper's experiment again. Prints what its claims are about; draws its figures in build/paper."""

from pathlib import Path
from statistics import mean

from benchmarks.tables import header, row
from stream_ws import PolicySettings, Settings
from stream_ws.analysis.compare import compare, trade_off
from stream_ws.analysis.plots import objective_plot
from stream_ws.analysis.report import render_report
from stream_ws.processing.pools import Pools
from stream_ws.recordings.workloads import generate
from tests.support.histories import entries

SEEDS = range(5)
LOADED = 20  # the load from which a pool counts as loaded: about half its peak
OUTPUT = Path("build/paper")
AS_IN_THE_PAPER = {
    "preemptive": PolicySettings("preemptive"),
    "lazy": PolicySettings("lazy"),
    "lazy, ratio limit": PolicySettings("lazy", lazy_limit="ratio"),
    "classified, no big channel": PolicySettings("classified", big_channel=False),
    "classified": PolicySettings("classified"),
    "adaptive": PolicySettings("adaptive"),
}


def measure(policy, events):
    pools, rounds = Pools(Settings(policy)), []
    for event in events:
        pools.apply(event)
        rounds.append(pools["default"].figures())
    return (
        rounds[-1].mean_objective,
        rounds[-1].reallocations / len(rounds),
        max(at.reallocations / at.rounds for at in rounds),
        mean(at.ratio for at in rounds if at.load >= LOADED),
        max(at.ratio for at in rounds),
    )


def main():
    OUTPUT.mkdir(parents=True, exist_ok=True)
    header("workload", "policy", "mean objective", "realloc. a round", "its peak", "ratio when loaded", "peak ratio")
    for workload in ("normal", "uniform", "mixed"):
        logs = [list(generate(workload, seed=seed)) for seed in SEEDS]
        for name, policy in AS_IN_THE_PAPER.items():
            *_, peaks, _, ratios = columns = list(zip(*(measure(policy, log) for log in logs), strict=True))
            row(workload, name, *(f"{(max if column in (peaks, ratios) else mean)(column):.2f}" for column in columns))
        events, settings = entries(logs[0]), Settings(PolicySettings(big_channel=False))
        runs = compare(events, settings)
        page = render_report(f"the {workload} workload", "default", 0, runs, trade_off(events, settings, runs))
        (OUTPUT / f"{workload}.html").write_text(page, encoding="utf-8")
        objective_plot(runs[:-1]).figure.savefig(OUTPUT / f"{workload}-objective.png", dpi=120)
    print(f"\nMeans over {len(SEEDS)} seeds, and the highest peaks of any. The figures are in {OUTPUT}.")


if __name__ == "__main__":
    main()
