"""Clients of both kinds come and go under a cap and a lease, while a worker and a gateway are killed."""

import asyncio
import gc
import json
import sys
from collections import Counter, defaultdict
from itertools import count, pairwise
from random import Random
from subprocess import PIPE

import pytest

from stream_ws import NoRoom, Timetable
from stream_ws.processing.events import Event
from tests.support.commands import ROOT, wait_for
from tests.support.gateways import GatewayProcess, configure, decisions_of, joining

POOL, CAP = "crowd", 22
SETTINGS = ("--clock", "wall", "--slot", "500ms", "--lead", "2s")
WINDOWS = (3, 4, 6, 8, 11)
HTTP_WINDOW = 4


class Crowd:
    def __init__(self, deployment, gateways):
        self.deployment, self.gateways = deployment, gateways
        self.visits = defaultdict(list)  # For each client, the (slot, channel) of every turn of each of its visits.
        self.turned_away = 0
        self.is_open = True

    async def member(self, name):
        random = Random(name)
        while self.is_open:
            await asyncio.sleep(random.uniform(0, 2))
            try:
                async with joining(self.deployment, name, random.choice(WINDOWS), POOL, timeout=90) as member:
                    await self.visit(member, random.randint(1, 4))
            except NoRoom:
                self.turned_away += 1

    async def visit(self, member, wanted):
        turns, leaving = [], None
        self.visits[member.client].append(turns)
        async for turn in member:
            turns.append((turn.slot, turn.channel))
            if len(turns) == wanted or not (self.is_open or leaving):
                leaving = leaving or asyncio.create_task(member.leave())
        await leaving

    async def http_device(self, number):
        gateways = [word for gateway in self.gateways for word in ("--gateway", gateway.url)]
        for visit in count():
            name = f"http-{number}-{visit}"
            flags = ["--pool", POOL, "--window", str(HTTP_WINDOW), "--sends", str(3 + 2 * number), "--renew", "2"]
            command = [sys.executable, ROOT / "examples/http_device.py", name, *flags, *gateways]
            device = await asyncio.create_subprocess_exec(*command, stdout=PIPE, stderr=PIPE)
            output, errors = await device.communicate()
            if device.returncode:
                assert b"no room" in errors, errors
            else:
                self.visits[name].append([tuple(json.loads(line).values()) for line in output.splitlines()])
            if not self.is_open:
                return

    async def await_visits(self, more):
        enough = sum(map(len, self.visits.values())) + more
        while sum(map(len, self.visits.values())) < enough:
            await asyncio.sleep(0.1)


async def run(crowd, doomed_worker):
    async with asyncio.timeout(240), asyncio.TaskGroup() as tasks:
        for number in range(4):
            tasks.create_task(crowd.http_device(number))
        while (await asyncio.to_thread(crowd.gateways[1].look, POOL)).json().get("clients", 0) < 4:
            await asyncio.sleep(0.1)
        await asyncio.to_thread(crowd.deployment.send, [Event("arrival", POOL, f"ghost-{n}", 8) for n in range(5)])
        for number in range(200):
            tasks.create_task(crowd.member(f"member-{number}"))
        await crowd.await_visits(150)
        crowd.gateways[0].process.kill()
        await crowd.await_visits(50)
        doomed_worker.process.kill()
        await crowd.await_visits(150)
        crowd.is_open = False


@pytest.fixture
def short_collections():
    """A full garbage collection of all that pytest has loaded can outlast a slot on a busy machine."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.mark.usefixtures("short_collections")
def test_actual_turns_never_collide_and_never_miss_a_window(deployment, tmp_path):
    workers = [deployment.worker(*SETTINGS) for _ in range(2)]
    wait_for(lambda: all(worker.ready().metric("partitions") for worker in workers), "the workers to share the work")
    configure(deployment, POOL, max_channels=CAP, lease=16)
    with GatewayProcess(deployment, tmp_path) as first, GatewayProcess(deployment, tmp_path) as second:
        crowd = Crowd(deployment, [first.ready(), second.ready()])
        second.put(POOL, "probe", 64)
        second.delete(POOL, "probe")
        owner = wait_for(
            lambda: [w for w in workers if w.metric("clients", pool=POOL) is not None], "the pool's worker"
        )
        asyncio.run(run(crowd, owner[0]))

    wait_for(lambda: sum(d.type == "release" and "ghost" in d.client for d in deployment.decisions()) == 5, "expiries")
    plan = Timetable()
    assert all(map(plan.apply, decisions_of(deployment, POOL)))
    for name, visits in crowd.visits.items():
        for slot, channel in (turn for turns in visits for turn in turns):
            senders = [sender.client for sender in plan.senders(slot, [channel])]
            assert senders == [name], (slot, channel, *(decisions_of(deployment, POOL, c) for c in [name, *senders]))
    on_air = Counter(turn for visits in crowd.visits.values() for turns in visits for turn in turns)
    assert [turn for turn, senders in on_air.items() if senders > 1] == []
    assert max(channel for _, channel in on_air) == CAP - 1
    for name, visits in crowd.visits.items():
        decisions = decisions_of(deployment, POOL, name)
        allocations = [decision for decision in decisions if decision.type == "allocation"]
        releases = [decision for decision in decisions if decision.type == "release"]
        for turns, allocation, release in zip(visits, allocations, releases, strict=True):
            # A device stops sending when it asks to leave. A member goes on until its release takes effect.
            end = [] if name.startswith("http") else [release.from_slot]
            slots = [allocation.from_slot - 1, *(slot for slot, _ in turns), *end]
            assert all(0 < later - earlier <= allocation.window for earlier, later in pairwise(slots)), (name, slots)

    decisions = decisions_of(deployment, POOL)
    expired = {decision.client for decision in decisions if decision.type == "release" and decision.reason}
    assert expired == {f"ghost-{number}" for number in range(5)}
    assert crowd.turned_away > 0
    assert sum(name.startswith("http") for name in crowd.visits) >= 4
    assert any(decision.type == "reallocation" and decision.client in crowd.visits for decision in decisions)
