"""How long a pool's decisions pause when its worker goes, with default settings and events flowing."""

import tempfile
import time
from itertools import count
from pathlib import Path

from benchmarks.tables import header, row
from stream_ws.local.broker import LocalBroker
from stream_ws.processing.events import Event, encode
from tests.support.commands import wait_for
from tests.support.deployment import Deployment, pool_at

REPEATS, PARTITIONS = 3, 6


def pause(deployment, end_worker, numbers):
    """Seconds from the signal until every partition has answered an event that was sent after the worker's end."""
    leaver = deployment.worker("--clock", "wall")
    wait_for(lambda: leaver.metric("partitions") == PARTITIONS / 2, "the worker to have its share")
    producer, pools = deployment.connection.producer(), [pool_at(number, PARTITIONS) for number in range(PARTITIONS)]

    def arrive_everywhere():
        client = f"c{next(numbers)}"
        for pool in pools:
            producer.produce(deployment.topics.events, encode(Event("arrival", pool, client, 1000)), pool.encode())
        producer.flush()
        return client

    for _ in range(200):
        arrive_everywhere()
    began = time.monotonic()
    end_worker(leaver)
    probe = arrive_everywhere()
    wait_for(lambda: len({d.pool for d in deployment.decisions() if d.client == probe}) == PARTITIONS, "answers")
    return time.monotonic() - began


def main():
    header("seconds until decisions flow", *(f"run {number + 1}" for number in range(REPEATS)))
    with (
        tempfile.TemporaryDirectory() as directory,
        LocalBroker() as broker,
        Deployment(broker.servers, "failover", Path(directory), PARTITIONS) as deployment,
    ):
        deployment.worker("--clock", "wall").ready()
        numbers = count()
        for name, end_worker in (("SIGKILL", lambda w: w.kill()), ("SIGTERM", lambda w: w.stop())):
            row(name, *(f"{pause(deployment, end_worker, numbers):.1f}" for _ in range(REPEATS)))
