"""The four policies side by side, and `adaptive`'s dial. TIMETABLE may name a GTFS frequencies.txt to add."""

import os
from pathlib import Path
from statistics import mean

from benchmarks.tables import header, row
from stream_ws import PolicySettings, Settings
from stream_ws.analysis.compare import TRADE_OFF_COSTS
from stream_ws.processing.pools import Pools
from stream_ws.processing.times import SECOND
from stream_ws.recordings.options import LogOptions
from stream_ws.recordings.reading import read_log
from stream_ws.recordings.workloads import generate
from stream_ws.scheduling.policies import POLICIES

SEEDS = range(5)
TIMETABLE = Path(os.environ.get("TIMETABLE", "../shared/data/sao_paulo_frequencies.csv"))


def draws(workload, clients=4000):
    return [list(generate(workload, clients, seed=seed)) for seed in SEEDS]


def figures(policy, events):
    pools = Pools(Settings(policy))
    for event in events:
        pools.apply(event)
    return pools["default"].figures()


def main():
    workloads = {name: draws(name) for name in ("uniform", "normal", "powers-of-two", "wide", "vehicle-bus")}
    workloads["uniform, 400 clients"] = draws("uniform", 400)
    if TIMETABLE.exists():
        workloads[TIMETABLE.stem] = [[entry.event for entry in read_log(TIMETABLE, LogOptions(10 * SECOND))]]
    header("mean objective", *POLICIES, "adaptive: retimes a round", "bridge-only channels")
    for name, logs in workloads.items():
        runs = {policy: [figures(PolicySettings(policy), log) for log in logs] for policy in POLICIES}
        objectives = (f"{mean(run.mean_objective for run in group):.3f}" for group in runs.values())
        retimes = mean(run.retimes / run.rounds for run in runs["adaptive"])
        row(name, *objectives, f"{retimes:.2f}", f"{mean(run.mean_bridge_channels for run in runs['adaptive']):.2f}")
    print()
    header("--reallocation-cost, on uniform", "reallocations a round", "mean ratio")
    for cost in TRADE_OFF_COSTS:
        runs = [figures(PolicySettings("adaptive", cost), log) for log in workloads["uniform"]]
        moves = mean(run.reallocations / run.rounds for run in runs)
        row(f"{cost:g}", f"{moves:.3f}", f"{mean(run.mean_ratio for run in runs):.3f}")
