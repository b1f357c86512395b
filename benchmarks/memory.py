"""Peak resident memory: of a pool of a million, and over histories of growing length with as many clients active."""

import os
import subprocess
import tempfile
import time
from pathlib import Path
from random import Random

import psutil

from benchmarks.tables import header, row
from stream_ws.local.broker import LocalBroker
from stream_ws.processing.events import Event, encode
from tests.support.commands import COMMAND
from tests.support.deployment import Deployment
from tests.support.release import first_release

MILLION, ACTIVE = 1_000_000, 1000


def arrivals():
    random = Random(0)
    return (Event("arrival", "p", f"client-{n}", random.randrange(2, 64), n // 100) for n in range(MILLION))


def churn(events):
    random = Random(0)
    for n in range(events // 2):
        yield Event("arrival", "p", f"client-{n}", random.randrange(2, 64), n)
        if n >= ACTIVE:
            yield Event("departure", "p", f"client-{n - ACTIVE}", slot=n)


def peak_megabytes(process, is_done):
    """Sampled, because the system's own high-water mark starts at the parent's size."""
    watched, peak = psutil.Process(process.pid), 0
    while not is_done():
        for _ in range(10):
            peak = max(peak, watched.memory_info().rss)
            time.sleep(0.03)
    return peak / 1e6


def serve(deployment, rounds, *flags, command=COMMAND):
    """Seconds from a worker's start until it has this many rounds, and its peak memory."""
    began = time.monotonic()
    worker = deployment.worker(*flags, command=command)
    peak = peak_megabytes(worker.process, lambda: worker.metric("all_rounds") == rounds)
    seconds = time.monotonic() - began
    worker.stop()
    return seconds, peak


def replay(log):
    command = [*COMMAND, "replay", log, "--out", os.devnull]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        peak = peak_megabytes(process, lambda: process.poll() is not None)
    assert process.returncode == 0
    return peak


def main():
    with tempfile.TemporaryDirectory() as name, LocalBroker() as broker:
        directory = Path(name)
        header(
            "a pool of 1,000,000",
            "built in, s",
            "peak, MB",
            "restored in, s",
            "peak, MB",
            "of the first release's time",
        )
        for policy in ("lazy", "adaptive"):
            with Deployment(broker.servers, policy, directory) as deployment:
                deployment.send(arrivals())
                built = serve(deployment, MILLION, "--policy", policy)
                restored = serve(deployment, MILLION, "--policy", policy)
                released, _ = serve(deployment, MILLION, "--policy", policy, command=first_release().command)
                row(policy, *(f"{figure:.0f}" for figure in (*built, *restored)), f"{restored[0] / released:.2f}")
        print()
        header(f"events, with {ACTIVE:,} clients active", "replay, peak MB", "run, peak MB")
        for events in (MILLION // 4, MILLION):
            with (directory / "log").open("wb") as log:
                log.writelines(encode(event) + b"\n" for event in churn(events))
            replayed = replay(log.name)
            with Deployment(broker.servers, f"churn{events}", directory) as deployment:
                deployment.send(churn(events))
                row(f"{events:,}", f"{replayed:.0f}", f"{serve(deployment, events - ACTIVE)[1]:.0f}")
