from collections import Counter
from random import Random

import pytest
from msgspec.structs import replace

from stream_ws.analysis.verify import verify
from stream_ws.processing.events import Event
from stream_ws.processing.settings import Clock, Limits
from stream_ws.scheduling.decisions import Allocation, Bridge, Release
from tests.support.histories import VARIANTS, decide, entries, history, interleaved
from tests.support.simulation import simulate

EVENTS = history(5)
DECISIONS = decide(EVENTS, "preemptive")


def kinds(decisions, events=EVENTS, **options):
    return set(verify(entries(events), decisions, **options).counts)


@pytest.mark.parametrize("policy", VARIANTS)
def test_true_decisions_pass(policy):
    events = interleaved(pools=8, length=300)
    decisions = decide(events, policy)
    assert kinds(decisions, events, clock=Clock.EVENT) == set()
    assert kinds(sorted(decisions, key=lambda decision: decision.pool), events) == set()


def test_it_agrees_with_a_slot_by_slot_simulation_on_tampered_logs():
    random, seen = Random(0), Counter()
    histories = [history(seed, 100) for seed in range(30)]
    histories = [events for events in histories if max(event.window for event in events) < 40]
    for seed in range(200):
        events = random.choice(histories)
        decisions = decide(events, random.choice(list(VARIANTS)))
        index = random.choice([index for index, decision in enumerate(decisions) if decision.type != "release"])
        old = decisions[index]
        changes = (
            {"offset": random.randrange(old.period)},
            {"channel": random.randrange(old.channel + 2)},
            {"period": old.period + random.randint(1, 3)},
            {"bridge": None},
            {"bridge": Bridge(old.channel, old.from_slot + random.randrange(old.window))},
        )
        decisions[index] = replace(old, **random.choice(changes))
        faults = simulate(decisions, afterwards=43 * 40)  # any two of these periods meet within that, or never
        assert kinds(decisions, events) & {"collision", "missed window"} == faults, seed
        seen.update(faults or ["none"])
    assert min(seen[kind] for kind in ("collision", "missed window", "none")) > 10


def test_a_dropped_bridge_is_a_missed_window():
    dropped = [decision if decision.type == "release" else replace(decision, bridge=None) for decision in DECISIONS]
    assert kinds(dropped) == {"missed window"}


@pytest.mark.parametrize(
    ("decisions", "kind"),
    [
        (DECISIONS[1:], "lost record"),
        (DECISIONS[:50] + DECISIONS[51:], "lost record"),
        (DECISIONS[:51] + DECISIONS[50:], "bad record"),
        ([decision for decision in DECISIONS if decision.round < len(EVENTS)], "unserved event"),
        ([], "unserved event"),
    ],
)
def test_lost_and_repeated_records_fail(decisions, kind):
    assert kind in kinds(decisions)


def test_decisions_for_other_events_fail():
    assert kinds(DECISIONS, EVENTS[:-1]) == {"bad record"}
    assert kinds(DECISIONS, [replace(EVENTS[0], window=999), *EVENTS[1:]]) == {"unserved event"}
    assert kinds(DECISIONS, [EVENTS[1], EVENTS[0], *EVENTS[2:]]) == {"unserved event"}
    assert kinds(DECISIONS, clock=Clock.EVENT, lead_slots=1) == {"unserved event"}


def test_refused_events_need_no_decision():
    events = [
        Event("departure", "p", "ghost"),
        Event("arrival", "p", "a", 4, 0),
        Event("arrival", "p", "b", 4, 10**9),
        Event("arrival", "p", "b", 4, 5),
        Event("arrival", "p", "c", 4, 6),
        Event("departure", "p", "a", slot=10**9 + 5),
        Event("arrival", "q", "a", 4, 6),
    ]
    limits = Limits(max_clients=2, max_pools=1)
    assert kinds(decide(events, limits=limits), events, limits=limits) == set()


def test_a_collision_far_in_the_future_is_found_by_arithmetic():
    one, other = 2**31 - 1, 2**31 - 19
    events = [Event("arrival", "p", "a", one, 0), Event("arrival", "p", "b", other, 0)]
    decisions = [
        Allocation("p", 1, 1, "a", one, 0, None, one, 0, 0, None),
        Allocation("p", 2, 2, "b", other, 0, None, other, 1, 0, None),
    ]
    (finding,) = verify(entries(events), decisions).first
    slot = int(finding.detail.split()[-1])
    assert (finding.kind, slot % one, slot % other) == ("collision", 0, 1)
    left = [*decisions, Release("p", 3, 3, "a", 0, 100)]
    assert kinds(left, [*events, Event("departure", "p", "a", slot=100)]) == set()


def test_a_collision_does_not_hide_behind_many_overlaps_that_pass():
    crowd = [Allocation("p", n + 1, n + 1, f"c{n}", 256, 0, None, 256, 2 * n, 0, None) for n in range(100)]
    large = Allocation("p", 101, 101, "large", 2, 0, None, 2, 0, 0, None)
    leavers = [Release("p", 102 + n, 102 + n, f"c{n}", 0, 0) for n in range(100)]
    assert "collision" in kinds([*crowd, large, *leavers[:-1]], [])
    assert "collision" not in kinds([*crowd, large, *leavers], [])
