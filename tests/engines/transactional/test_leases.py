"""Leases on the wall clock, with real workers on real Kafka."""

import threading
import time
from contextlib import contextmanager

from stream_ws.processing.events import Event, encode
from stream_ws.processing.routing import home_partition
from stream_ws.processing.ticks import EXPIRIES_A_TICK, worker_tick
from tests.support.commands import wait_for
from tests.support.deployment import PARTITIONS, Deployment

SLOT = 0.1
LEAD = 2
WALL = ("--clock", "wall", "--slot", "100ms", "--lead", f"{LEAD}s")


def arrivals(clients, pool="p"):
    return [Event("arrival", pool, client, 5000) for client in clients]


def names(prefix, count):
    return {f"{prefix}-{number}" for number in range(count)}


def released(deployment):
    return {decision.client for decision in deployment.decisions() if decision.type == "release"}


@contextmanager
def renewing(deployment, clients, partition):
    """Renew twice a second, as a device would: a renewal that Kafka does not take at once is lost."""
    stop = threading.Event()
    producer = deployment.connection.producer(
        {"enable.idempotence": False, "message.timeout.ms": 1000, "reconnect.backoff.max.ms": 500}
    )

    def renew():
        while not stop.wait(0.5):
            for event in arrivals(clients):
                producer.produce(deployment.topics.events, encode(event), b"p", partition)
            producer.poll(0)

    thread = threading.Thread(target=renew)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
        producer.flush(5)


def test_a_silent_client_of_a_quiet_pool_is_released_once_its_lease_has_ended(deployment):
    deployment.worker(*WALL, "--lease", "3s").ready()
    deployment.send(arrivals(["silent"]))
    allocation, release = deployment.await_decisions(2)
    assert (release.type, release.reason) == ("release", "expired")
    assert (release.from_slot - allocation.from_slot) * SLOT > 3 - SLOT


def test_an_idle_pool_without_leases_writes_nothing_and_nobody_elses_tick_ends_a_lease(deployment):
    worker = deployment.worker(*WALL).ready()
    deployment.send([*arrivals(["a"]), Event("configure", "q", lease=36_000), *arrivals(["b"], "q")])
    deployment.send([Event("tick", "q", slot=2**52)])
    wait_for(lambda: worker.metric("events_total", outcome="unchanged") == 2, "the configure and the tick")
    written = [len(deployment.read(topic)) for topic in (deployment.topics.events, deployment.topics.schedule)]
    time.sleep(2)
    assert [len(deployment.read(topic)) for topic in (deployment.topics.events, deployment.topics.schedule)] == written
    assert written[0] == 4
    assert released(deployment) == set()


def test_after_every_worker_was_stopped_for_longer_than_the_lease_exactly_the_silent_half_is_released(deployment):
    """The renewals enter through another partition than the pool's, so they must be forwarded too."""
    alive = names("alive", 20)
    silent = names("silent", 20)
    worker = deployment.worker(*WALL, "--lease", "5s").ready()
    with renewing(deployment, alive, (home_partition("p", PARTITIONS) + 1) % PARTITIONS):
        deployment.send(arrivals(silent))
        wait_for(lambda: {decision.client for decision in deployment.decisions()} == alive | silent, "allocations")
        worker.stop()
        time.sleep(6)
        deployment.worker(*WALL, "--lease", "5s")
        wait_for(lambda: released(deployment) >= silent, "the silent half's release")
        time.sleep(1)
        assert released(deployment) == silent


def test_after_the_broker_was_stopped_for_longer_than_the_lease_nobody_who_renews_is_released(own_broker, tmp_path):
    alive = names("alive", 10)
    with Deployment(own_broker.servers, "ws", tmp_path) as deployment:
        deployment.worker(*WALL, "--lease", "8s").ready()
        with renewing(deployment, alive, home_partition("p", PARTITIONS)):
            deployment.send(arrivals(["silent"]))
            wait_for(lambda: len({decision.client for decision in deployment.decisions()}) == 11, "allocations")
            deployment.stop_broker(own_broker)
            time.sleep(9)
            own_broker.start()
            wait_for(lambda: released(deployment), "the silent client's release", 120)
            time.sleep(1)
            assert released(deployment) == {"silent"}


def test_many_leases_that_end_together_are_all_released_by_several_ticks(deployment):
    crowd = 3 * EXPIRIES_A_TICK
    deployment.worker(*WALL).ready()
    deployment.send([Event("arrival", "p", name, 2**20) for name in names("c", crowd)])
    deployment.send([Event("configure", "p", lease=10)])
    wait_for(lambda: len(released(deployment)) == crowd, "every expiry")
    ticks = [worker_tick(record) for record in deployment.read(deployment.topics.events)]
    assert sum(tick is not None and tick.reachable_since is not None for tick in ticks) >= 3


def test_a_lease_that_a_restart_switches_on_starts_in_a_quiet_pool(deployment):
    worker = deployment.worker(*WALL).ready()
    deployment.send(arrivals(["a"]))
    deployment.await_decisions(1)
    worker.stop()
    restarted = time.time()
    deployment.worker(*WALL, "--lease", "2s")
    release = deployment.await_decisions(2)[-1]
    assert release.reason == "expired"
    assert release.from_slot * SLOT > restarted + 2 + LEAD
