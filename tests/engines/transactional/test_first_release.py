"""The first release beside this one: its devices stay in the field, and its workers are sometimes rolled back to."""

import json
import subprocess

import pytest

from stream_ws.processing.events import Event
from tests.support.commands import wait_for
from tests.support.histories import decide, history
from tests.support.real_histories import real_history
from tests.support.simulation import simulate

FOLLOW = """
import json, sys
from stream_ws import Follower

servers, prefix, last = sys.argv[1:]
with Follower("p", bootstrap_servers=servers, prefix=prefix) as follower:
    follower.poll(0.1)
    print("following", flush=True)
    while follower.seq < int(last):
        follower.poll(0.1)
    latest = [follower.latest(client) for client in follower.clients()]
    print(json.dumps({decision.client: decision.seq for decision in latest if decision.type != "release"}))
"""
ARRIVAL = Event("arrival", "p", "a", 4, 0)


def test_its_follower_keeps_working_against_a_pool_that_uses_everything(deployment, release):
    events = real_history(3, 400)
    end = events[-1].slot
    events += [Event("close", "p", slot=end), Event("configure", "p", slot=end, max_channels=2, lease=50)]
    events += [Event("arrival", "p", name, 9, end, stay="first") for name in "xyz"]
    decisions = decide(events)
    assert {getattr(decision, "reason", None) for decision in decisions} == {None, "expired", "closed"}
    deployment.worker()
    deployment.send(events[:200])
    deployment.await_decisions(len(decide(events[:200])))
    command = [
        *release.python,
        "-c",
        FOLLOW,
        deployment.connection.servers,
        deployment.connection.prefix,
        str(len(decisions)),
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as early:
        assert early.stdout.readline() == "following\n"
        deployment.send(events[200:])
        seen_live = early.communicate(timeout=90)[0]
    seen_in_table = subprocess.check_output(command, text=True, timeout=90).splitlines()[-1]
    latest = {decision.client: decision.seq for decision in decisions if decision.client in "xyz"}
    assert json.loads(seen_live) == json.loads(seen_in_table) == latest


@pytest.mark.parametrize(
    "event",
    [
        Event("configure", "p", slot=0, max_channels=3),
        Event("configure", "p", slot=0, lease=30),
        Event("arrival", "p", "a", 4, 0, stay="first"),
        Event("close", "p", slot=0),
    ],
    ids=["cap", "lease", "stay", "closed"],
)
def test_its_worker_refuses_a_table_that_holds_what_it_would_drop(deployment, release, event):
    worker = deployment.worker()
    deployment.send([ARRIVAL, event])
    wait_for(
        lambda: sum(worker.metric("events_total", outcome=kind) or 0 for kind in ("accepted", "unchanged")) == 2,
        "both events",
    )
    worker.stop()
    old = deployment.worker(command=release.command)
    assert old.process.wait(90) == 2
    assert "upgrade stream-ws" in old.output()


def test_a_table_that_no_longer_holds_any_of_that_can_be_rolled_back_and_forward_again(deployment, release):
    events = history(5, 300)
    visit = [Event("arrival", "p", "guest", 9, 0, stay=1), Event("departure", "p", "guest", slot=0)]
    worker = deployment.worker()
    deployment.send([Event("configure", "p", slot=0, max_channels=3, lease=30), *visit])
    deployment.await_rounds(2)
    deployment.send([Event("configure", "p", slot=0, max_channels=None, lease="none"), *events[:100]])
    deployment.await_rounds(102)
    worker.stop()
    old = deployment.worker(command=release.command)
    deployment.send(events[100:200])
    deployment.await_rounds(202)
    old.stop()
    deployment.worker()
    deployment.send(events[200:])
    decisions = deployment.await_rounds(302)
    assert [decision.seq for decision in decisions] == list(range(1, len(decisions) + 1))
    assert simulate(decisions) == set()
