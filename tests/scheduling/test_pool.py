from fractions import Fraction
from math import ceil
from random import Random

import msgspec
import pytest

import stream_ws
from stream_ws import PolicySettings, Pool, Refusal
from stream_ws.processing.events import encode
from stream_ws.scheduling.load import Load
from stream_ws.scheduling.policies import POLICIES
from tests.support.histories import apply, decide, history


def test_the_public_names_all_exist():
    assert all(getattr(stream_ws, name) for name in stream_ws.__all__)


def test_decisions_have_the_wire_format():
    pool = Pool("lazy", "north")
    assert encode(pool.arrive("a", 30, 1200)) == (
        b'[{"type":"allocation","pool":"north","seq":1,"round":1,"client":"a","window":30,"channel":0,'
        b'"previous_channel":null,"period":16,"offset":0,"from_slot":1200,"bridge":null}]'
    )
    assert encode(pool.depart("a", 1950)) == (
        b'[{"type":"release","pool":"north","seq":2,"round":2,"client":"a","previous_channel":0,"from_slot":1950}]'
    )


@pytest.mark.parametrize("policy", POLICIES)
def test_the_same_window_again_is_no_round_and_another_is_one_record(policy):
    pool = Pool(policy)
    pool.arrive("a", 16, 0)
    assert pool.arrive("a", 16, 5) == []
    (decision,) = pool.arrive("a", 17, 6)
    assert (decision.type, decision.window, decision.round) == ("retime", 17, 2)


def test_a_longer_window_does_not_put_off_the_transmission_that_was_due():
    pool = Pool("lazy")
    pool.arrive("a", 4, 0)  # sends in slot 0, so is due by slot 4
    for window in (64, 128, 256):
        (decision,) = pool.arrive("a", window, 2)
        assert decision.bridge.slot == 2


def test_from_slot_never_goes_back():
    pool = Pool()
    assert pool.arrive("a", 4, 100, lead=3)[0].from_slot == 103
    assert pool.arrive("b", 4, 50)[0].from_slot == 103


def test_a_placement_that_lands_on_a_bridge_gets_its_owner_a_new_one():
    latest, rebridged = {}, 0
    for decision in (decision for seed in range(10) for decision in decide(history(seed), "preemptive")):
        old, latest[decision.client] = latest.get(decision.client), decision
        if decision.type == "retime" and (old.period, old.offset, old.window) == (
            decision.period,
            decision.offset,
            decision.window,
        ):
            assert None is not decision.bridge != old.bridge is not None
            rebridged += 1
    assert rebridged > 0


def test_channel_slots_count_a_closed_channel_until_its_last_bridge():
    for seed in range(5):
        pool, current, total, slot = Pool("preemptive", "p"), {}, 0, 0
        for event in history(seed):
            for now in range(slot, event.slot):
                held = {
                    placed.bridge.channel for placed in current.values() if placed.bridge and placed.bridge.slot >= now
                }
                total += len(held | {placed.channel for placed in current.values()})
            slot = event.slot
            for decision in apply(pool, event):
                current[decision.client] = decision
                if decision.type == "release":
                    del current[decision.client]
        assert pool.figures().channel_slots == total


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (("", 4, 0), "non-empty"),
        (("x" * 257, 4, 0), "256"),
        (("a", 0, 0), "at least 1"),
        (("a", True, 0), "whole number"),
        (("a", 2**31 + 1, 0), r"2\*\*31"),
        (("a", 4, -1), "at least 0"),
        (("a", 4, 2**53), r"2\*\*53"),
    ],
)
def test_a_bad_arrival_is_refused_and_changes_nothing(arguments, reason):
    pool = Pool()
    with pytest.raises(Refusal, match=reason):
        pool.arrive(*arguments)
    assert pool.header() == Pool().header()


@pytest.mark.parametrize(
    "settings",
    [{"name": "eager"}, {"reallocation_cost": 0}, {"reallocation_cost": float("nan")}, {"lazy_limit": "0.5"}],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(ValueError, match=r"unknown policy|must be"):
        PolicySettings(**settings)


def test_lazy_never_moves_nobody_and_its_ratio_limit_moves_fewer_than_its_additive_one():
    def moves(limit):
        pool = Pool(PolicySettings("lazy", lazy_limit=limit))
        for client in range(640):
            pool.arrive(str(client), 16, 0)
        for client in range(640):
            if client % 16:
                pool.depart(str(client), 1)
        return pool.figures().reallocations

    assert 0 == moves("never") < moves("ratio") < moves("additive")


def test_the_lower_bound_is_exact_at_whole_numbers_after_any_history():
    random, load, windows = Random(1), Load(), []
    for _ in range(5000):
        if windows and random.random() < 0.5:
            load.remove(windows.pop(random.randrange(len(windows))))
        else:
            windows.append(random.choice((1, 3, 3, 6, 7, 21, 2**31 - 1)))
            load.add(windows[-1])
        exact = sum(Fraction(1, window) for window in windows)
        assert (load.ceiling(), load.ceiling(times=2)) == (ceil(exact), ceil(2 * exact))


def test_rows_that_overlap_are_not_restored():
    pool = Pool("lazy")
    pool.arrive("a", 4, 0)
    pool.arrive("b", 8, 0)
    clash = msgspec.structs.replace(pool.row("b"), decision=msgspec.structs.replace(pool.row("b").decision, offset=4))
    for rows in ([pool.row("a"), clash], [clash, pool.row("a")]):
        with pytest.raises(ValueError, match="overlaps"):
            Pool.restore("default", pool.header(), rows)
