"""Time per event of `replay`'s loop (read, schedule, encode), without the interpreter's start. The best of three."""

import gc
import tempfile
import time
from pathlib import Path

from benchmarks.tables import header, row
from stream_ws import PolicySettings, Settings
from stream_ws.analysis.replay import replay
from stream_ws.cli.app import GC_THRESHOLDS
from stream_ws.processing.events import encode
from stream_ws.processing.pools import Pools
from stream_ws.recordings.options import LogOptions
from stream_ws.recordings.reading import read_log
from stream_ws.recordings.workloads import generate
from stream_ws.scheduling.policies import POLICIES
from tests.support.histories import write_lines


def microseconds(policy, log, events):
    pools, began = Pools(Settings(PolicySettings(policy))), time.process_time()
    for decisions in replay(read_log(log, LogOptions()), pools, print):
        encode(decisions)
    return (time.process_time() - began) / events * 1e6


def timings(workload, clients, policies, directory):
    log = write_lines(Path(directory, "log"), generate(workload, clients))
    rounds = [[microseconds(policy, log, 2 * clients) for policy in policies] for _ in range(3)]
    return dict(zip(policies, map(min, zip(*rounds, strict=True)), strict=True))


def main():
    gc.set_threshold(*GC_THRESHOLDS)
    with tempfile.TemporaryDirectory() as directory:
        header("µs an event", "lazy", "adaptive", "ratio")
        for workload in ("uniform", "normal", "powers-of-two", "wide", "vehicle-bus"):
            lazy, adaptive = timings(workload, 4000, ("lazy", "adaptive"), directory).values()
            row(workload, f"{lazy:.1f}", f"{adaptive:.1f}", f"{adaptive / lazy:.1f}")
        print()
        header("time an event, 80,000 clients over 8,000", *POLICIES)
        for workload in ("uniform", "wide"):
            small, large = (timings(workload, clients, POLICIES, directory) for clients in (8000, 80_000))
            row(workload, *(f"{large[policy] / small[policy]:.2f}" for policy in POLICIES))
