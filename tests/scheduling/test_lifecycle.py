"""Leases, stays and closing, case by case."""

import copy
import pickle

import pytest
from msgspec.structs import replace

from stream_ws import Pool, Refusal
from stream_ws.scheduling.leases import Expiry


def releases(decisions):
    return [(d.client, d.from_slot, d.reason) for d in decisions if d.type == "release"]


def test_a_lease_lasts_through_its_last_slot_and_each_expiry_is_a_round_earliest_first_then_by_name():
    pool = Pool(lease=10)
    for client, slot in (("z", 0), ("b", 1), ("a", 1)):
        pool.arrive(client, 8, slot)
    assert pool.tick(10) == []
    decisions = pool.tick(100)
    assert releases(decisions) == [("z", 11, "expired"), ("a", 12, "expired"), ("b", 12, "expired")]
    assert [decision.round for decision in decisions if decision.type == "release"] == [4, 5, 6]
    assert pool.figures().expired == 3


def test_a_renewal_is_no_round_and_moves_the_end_of_the_lease():
    pool = Pool(lease=10)
    pool.arrive("a", 8, 0)
    assert pool.arrive("a", 8, 10) == []
    assert (pool.figures().rounds, list(pool.touched())) == (1, ["a"])
    assert releases(pool.tick(99)) == [("a", 21, "expired")]


def test_expiries_stand_though_the_event_that_showed_them_is_refused():
    pool = Pool(lease=5)
    pool.arrive("a", 8, 0)
    with pytest.raises(Refusal, match="unknown client") as refused:
        pool.depart("a", 6)
    assert (refused.value.code, releases(refused.value.decisions)) == ("unknown-client", [("a", 6, "expired")])


def test_a_client_that_is_refused_a_tighter_window_has_still_renewed():
    pool = Pool(max_channels=1, lease=10)
    pool.arrive("a", 2, 0)
    pool.arrive("b", 2, 5)
    with pytest.raises(Refusal, match="no room"):
        pool.arrive("a", 1, 9)
    assert releases(pool.tick(99)) == [("b", 16, "expired"), ("a", 20, "expired")]


def test_an_arrivals_own_lease_counts_only_in_a_pool_that_has_one():
    leased = Pool(lease=10)
    leased.arrive("short", 8, 0, lease=2)
    leased.arrive("forever", 8, 0, lease="none")
    assert releases(leased.tick(10**9)) == [("short", 3, "expired")]
    with pytest.raises(Refusal, match="lease"):
        leased.arrive("odd", 8, 10**9, lease="soon")
    plain = Pool()
    plain.arrive("short", 8, 0, lease=2)
    plain.arrive("odd", 8, 0, lease="soon")
    assert plain.tick(10**9) == []


@pytest.mark.parametrize(("old", "new", "expiry"), [(None, 10, 61), (100, 10, 61), (60, 100, 101)])
def test_a_lease_that_is_switched_on_or_shortened_starts_then_and_a_longer_one_counts_from_the_arrival(
    old, new, expiry
):
    pool = Pool(lease=old)
    pool.arrive("a", 8, 0)
    pool.configure(50, lease=new)
    assert releases(pool.tick(999)) == [("a", expiry, "expired")]


def test_after_an_outage_a_client_gets_its_lease_or_the_longest_grace_to_renew():
    pool = Pool(lease=100)
    pool.arrive("long", 8, 0)
    pool.arrive("short", 8, 0, lease=5)
    restored = Pool.with_options("p", wall_clock(pool), pool.header(), [pool.row(client) for client in pool])
    released = {}
    for now in range(1000, 1100):
        for client, _, _ in releases(restored.expire(Expiry(now, 1000, 1061, 10), now)):
            released[client] = now
    assert released == {"short": 1006, "long": 1061}


def wall_clock(pool):
    return replace(pool.settings, events_expire_leases=False)


@pytest.mark.parametrize(
    ("arrived", "departed", "is_stale"),
    [
        ("b", "a", True),
        (2, 1, True),
        ("b", "b", False),
        (7, "7", False),
        (7.0, 7, False),
        (None, "a", False),
        ("b", None, False),
    ],
)
def test_a_departure_is_stale_only_if_it_names_another_stay_than_the_latest_arrival(arrived, departed, is_stale):
    pool = Pool()
    pool.arrive("c", 8, 0, stay="a")
    pool.arrive("c", 8, 1, stay=arrived)
    decisions = pool.depart("c", 2, stay=departed)
    assert ("c" in pool, pool.figures().stale, len(decisions)) == (is_stale, is_stale, not is_stale)


def test_close_releases_everyone_in_one_round_and_keeps_only_the_numbering():
    pool = Pool()
    pool.configure(max_channels=3, lease=50)
    for client in "bca":
        pool.arrive(client, 2, 4)
    decisions = pool.close(9, lead=2)
    assert releases(decisions) == [(client, 11, "closed") for client in "abc"]
    assert {decision.round for decision in decisions} == {4}
    assert pool.figures() == Pool().figures()
    (again,) = pool.arrive("a", 2, 0)
    assert (again.seq, again.round, again.from_slot, again.channel) == (decisions[-1].seq + 1, 5, 11, 0)
    assert (pool.figures().rounds, pool.figures().max_channels, pool.is_closed) == (1, None, False)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda pool: pickle.loads(pickle.dumps(pool))])
def test_a_copy_of_a_pool_goes_on_as_the_original_does(duplicate):
    pool = Pool(max_channels=2, lease=9)
    pool.arrive("a", 3, 0, stay="x")
    twin = duplicate(pool)
    assert twin.arrive("b", 5, 20) == pool.arrive("b", 5, 20)


def test_a_close_without_a_slot_takes_effect_no_earlier_than_the_latest_renewal():
    pool = Pool(lease=10)
    pool.arrive("a", 8, 0)
    pool.arrive("a", 8, 9)
    assert releases(pool.close()) == [("a", 9, "closed")]


def test_a_restored_pool_can_be_given_the_settings_to_go_back_to():
    pool = Pool(max_channels=8)
    pool.configure(max_channels=2)
    restored = Pool.restore("p", pool.header(), [], max_channels=8)
    assert restored.figures().max_channels == 2
    restored.configure(max_channels=None)
    assert restored.figures().max_channels == 8
