"""A cap on channels, case by case."""

import pytest

from stream_ws import Pool, Refusal
from stream_ws.processing.events import encode


def state(pool):
    header = pool.header()
    return encode([header.tally, header.memory, [pool.row(client) for client in sorted(pool)]])


def no_room(call, *arguments):
    with pytest.raises(Refusal, match="no room") as refused:
        call(*arguments)
    assert refused.value.code == "no-room"


def channels_of(decisions):
    placings = [decision for decision in decisions if decision.type != "release"]
    return {decision.channel for decision in placings} | {d.bridge.channel for d in placings if d.bridge}


@pytest.mark.parametrize(("cap", "channels"), [(None, {0, 1}), (1, {0})])
def test_a_bridge_takes_the_lowest_spare_channel_and_none_past_the_cap(cap, channels):
    """Sooner or later the newcomer's placement lands on the one slot in which the first client can be bridged."""
    used = set()
    for slot in range(60):
        pool = Pool(max_channels=cap)
        decisions = pool.arrive("a", 2, slot) + pool.arrive("a", 20, slot + 2) + pool.arrive("b", 40, slot + 2)
        assert (len(pool), pool.figures().peak_channels) == (2, len(channels_of(decisions)))
        used |= channels_of(decisions)
    assert used == channels


def test_a_client_that_is_turned_away_is_counted_and_changes_nothing_else():
    pool = Pool(max_channels=1)
    pool.arrive("a", 2, 0)
    pool.arrive("b", 3, 0)
    before = state(pool)
    no_room(pool.arrive, "c", 7, 50)
    assert state(pool) == before
    assert ("c" in pool, pool.figures().turned_away) == (False, 1)


def test_a_client_that_is_refused_a_tighter_window_keeps_its_old_one_and_may_take_a_looser_one():
    pool = Pool(max_channels=1)
    pool.arrive("a", 2, 0)
    pool.arrive("b", 2, 0)
    before = state(pool)
    no_room(pool.arrive, "b", 1, 5)
    assert state(pool) == before
    assert pool.arrive("b", 9, 6)[0].window == 9


def test_neighbours_are_rearranged_before_a_client_is_turned_away():
    pool = Pool(max_channels=1)
    pool.arrive("a", 6, 0)
    pool.arrive("b", 3, 0)
    pool.arrive("c", 3, 0)
    pool.arrive("d", 6, 0)
    assert (len(pool), pool.figures().load) == (4, 1)


def test_lowering_the_cap_evicts_nobody_and_newcomers_wait_until_it_has_drained():
    pool = Pool()
    for client in "abcd":
        pool.arrive(client, 2, 0)
    assert pool.configure(1, max_channels=1) == []
    assert (len(pool), pool.figures().channels_above_cap, pool.figures().rounds) == (4, 1, 4)
    no_room(pool.arrive, "e", 1000, 2)
    moves = pool.depart("a", 3) + pool.depart("b", 5)
    assert [decision.client for decision in moves if decision.type == "reallocation"] == ["c", "d"]
    assert channels_of(moves) == {0}
    pool.depart("c", 6)
    assert pool.arrive("e", 1000, 7)[0].channel == 0


def test_a_configure_that_moves_someone_is_a_round():
    pool = Pool()
    for client in "abc":
        pool.arrive(client, 1, 0)
    pool.depart("a", 1)
    (move,) = pool.configure(2, max_channels=2)
    assert (move.type, move.client, move.channel, move.round) == ("reallocation", "c", 0, 5)


def test_null_hands_a_setting_back_and_none_switches_it_off():
    pool = Pool(max_channels=4, lease=30)
    seen = []
    for settings in (
        {"max_channels": 2},
        {"lease": "none"},
        {"max_channels": "none"},
        {"max_channels": None, "lease": None},
    ):
        pool.configure(**settings)
        seen.append((pool.figures().max_channels, pool.figures().lease))
    assert seen == [(2, 30), (2, None), (None, None), (4, 30)]


@pytest.mark.parametrize("policy", ["preemptive", "lazy", "classified"])
def test_a_policy_that_cannot_hold_a_cap_is_refused_by_name(policy):
    for attempt in (
        lambda: Pool(policy, max_channels=2),
        lambda: Pool(policy).configure(max_channels=2),
        lambda: Pool(max_channels=2).configure(policy=policy),
    ):
        with pytest.raises(Refusal, match=f"policy {policy} cannot hold a cap"):
            attempt()


def test_one_configure_can_set_a_cap_and_the_policy_that_holds_it_without_moving_anyone():
    pool = Pool("lazy")
    for number in range(9):
        pool.arrive(f"c{number}", 4 + number, number)
    assert pool.configure(max_channels=3, policy="adaptive") == []
    assert (pool.figures().policy, pool.figures().max_channels) == ("adaptive", 3)


@pytest.mark.parametrize("cap", [0, -1, 1.5, True, "8", 2**40])
def test_a_cap_must_be_a_whole_number_of_channels(cap):
    with pytest.raises(Refusal, match="max_channels"):
        Pool().configure(max_channels=cap)
