"""The four policies side by side, `adaptive` against its first release, and what the cost of a reallocation does.

TIMETABLE may name a GTFS frequencies.txt, which is then measured too.
"""

import os
import subprocess
from pathlib import Path
from statistics import mean

import msgspec

from benchmarks.tables import header, row
from stream_ws import PolicySettings, Settings
from stream_ws.analysis.compare import TRADE_OFF_COSTS
from stream_ws.processing.pools import Pools
from stream_ws.processing.times import SECOND
from stream_ws.recordings.options import LogOptions
from stream_ws.recordings.reading import read_log
from stream_ws.recordings.workloads import generate
from stream_ws.scheduling.policies import POLICIES
from tests.support.release import first_release

WORKLOADS = ("uniform", "normal", "powers-of-two", "wide", "vehicle-bus", "shift-change")
SEEDS = range(100, 110)
SMALL_POOL_SEEDS = range(100, 150)  # A small pool's figures vary more from draw to draw.

# The first release runs this. It reads logs of (client, window, slot), and prints each one's figures.
PLAY_LOGS = """
import sys, msgspec
from stream_ws import Pool
for log in msgspec.json.decode(sys.stdin.buffer.read()):
    pool = Pool()
    for client, window, slot in log:
        pool.arrive(client, window, slot) if window else pool.depart(client, slot)
    print(msgspec.json.encode(pool.figures()).decode())
"""


def logs_by_workload():
    logs = {name: [list(generate(name, seed=seed)) for seed in SEEDS] for name in WORKLOADS}
    logs["uniform, 400 clients"] = [list(generate("uniform", 400, seed=seed)) for seed in SMALL_POOL_SEEDS]
    if "TIMETABLE" in os.environ:
        timetable = Path(os.environ["TIMETABLE"])
        logs[timetable.stem] = [[entry.event for entry in read_log(timetable, LogOptions(10 * SECOND))]]
    return logs


def figures(policy, events):
    pools = Pools(Settings(policy))
    for event in events:
        pools.apply(event)
    return pools["default"].figures()


def first_release_figures(logs):
    plain = [[(event.client, event.window, event.slot) for event in log] for log in logs]
    command = [*first_release().python, "-c", PLAY_LOGS]
    printed = subprocess.run(command, input=msgspec.json.encode(plain), capture_output=True, check=True).stdout
    return [msgspec.json.decode(line) for line in printed.splitlines()]


def mean_objective(runs):
    return f"{mean(run.mean_objective for run in runs):.3f}"


def compare_policies(workloads):
    """Returns `adaptive`'s figures for each workload."""
    header("mean objective", *POLICIES)
    adaptive = {}
    for name, logs in workloads.items():
        runs = {policy: [figures(PolicySettings(policy), log) for log in logs] for policy in POLICIES}
        row(name, *map(mean_objective, runs.values()))
        adaptive[name] = runs["adaptive"]
    return adaptive


def describe_adaptive(workloads, adaptive):
    header(
        "adaptive", "retimes a round", "bridge-only channels", "format 1's objective", "channel-slots over format 1's"
    )
    for name, runs in adaptive.items():
        released = first_release_figures(workloads[name])
        retimes = mean(run.retimes / run.rounds for run in runs)
        bridge_channels = mean(run.mean_bridge_channels for run in runs)
        released_objective = mean(run["mean_objective"] for run in released)
        channel_slots = sum(run.channel_slots for run in runs) / sum(run["channel_slots"] for run in released)
        row(name, f"{retimes:.2f}", f"{bridge_channels:.2f}", f"{released_objective:.3f}", f"{channel_slots:.3f}")


def vary_cost(logs):
    header("--reallocation-cost, on uniform", "reallocations a round", "mean ratio")
    for cost in TRADE_OFF_COSTS:
        runs = [figures(PolicySettings("adaptive", cost), log) for log in logs]
        moves = mean(run.reallocations / run.rounds for run in runs)
        row(f"{cost:g}", f"{moves:.3f}", f"{mean(run.mean_ratio for run in runs):.3f}")


def main():
    workloads = logs_by_workload()
    adaptive = compare_policies(workloads)
    print()
    vary_cost(workloads["uniform"])
    print()
    describe_adaptive(workloads, adaptive)
