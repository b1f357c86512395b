"""What a worker does alike with either engine."""

import pytest

from stream_ws.processing.events import Event
from stream_ws.processing.times import SECOND
from tests.support.commands import wait_for
from tests.support.deployment import pool_at
from tests.support.histories import by_pool, decide, history
from tests.support.real_histories import real_history

pytestmark = pytest.mark.parametrize("engine", ["kafka", "faust"])

NOW = 1_800_000_000
DAYS = 86_400


def test_every_kind_of_event_and_the_cap_and_lease_options_give_replays_output_across_a_restart(deployment, engine):
    events = [event for seed in range(3) for event in real_history(seed, 200, f"pool-{seed}")] + history(1, 200)
    events.sort(key=lambda event: event.slot)
    for start, end in ((0, 400), (400, 800)):
        deployment.send(events[start:end])
        worker = deployment.worker("--engine", engine, "--max-channels", 2, "--lease", "30s")
        expected = decide(events[:end], max_channels=2, lease=30 * SECOND)
        assert by_pool(deployment.await_decisions(len(expected))) == by_pool(expected)
        worker.stop()
    letters = deployment.read(deployment.topics.dead_letters)
    assert {dict(letter.headers())["code"] for letter in letters} == {b"no-room", b"unknown-client"}


def test_one_wrong_clock_is_named_and_the_remedy_works_on_a_live_pool(deployment, engine):
    ahead = pool_at(0)
    behind = pool_at(1)
    worker = deployment.worker("--engine", engine)
    slots = {"early": NOW, "wrong": NOW + 100 * DAYS, "late": NOW + 1}
    deployment.send([Event("arrival", ahead, client, 8, slot) for client, slot in slots.items()])
    (warning,) = wait_for(lambda: worker.logged("a pool needs attention"), "the warning")
    assert "'wrong' (partition 0, offset 1) moved its clock 100 days ahead" in warning["cause"]

    right = Event("arrival", behind, "right", 8, NOW)
    deployment.send([Event("arrival", behind, "wrong", 8, NOW - 3000 * DAYS), right])
    (refused,) = wait_for(lambda: worker.logged("events refused"), "the refusal")
    assert "'wrong' (partition 1, offset 0)" in refused["first"]
    assert '"type": "tick"' in refused["first"]
    deployment.send([Event("tick", behind, slot=NOW), right])
    wait_for(lambda: any(decision.client == "right" for decision in deployment.decisions()), "the right client")
