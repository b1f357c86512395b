from itertools import islice

import pytest

from stream_ws.recordings.workloads import WORKLOADS, generate, generate_forever

WINDOWS = {"wide": range(4, 2**14), "vehicle-bus": range(10, 1501), "powers-of-two": (2, 4, 8, 16, 32, 64)}


@pytest.mark.parametrize("workload", WORKLOADS)
def test_a_workload_follows_the_papers_recipe(workload):
    events = list(generate(workload, 400))
    order = [(event.slot, event.type == "arrival") for event in events]
    assert order == sorted(order)
    arrivals = {event.client: event for event in events if event.type == "arrival"}
    assert sum(event.slot < 500 for event in arrivals.values()) == 100
    assert sum(1500 <= event.slot < 4500 for event in arrivals.values()) == 300
    for departure in (event for event in events if event.type == "departure"):
        arrival = arrivals.pop(departure.client)
        assert arrival.window in WINDOWS.get(workload, range(2, 64))
        assert departure.slot - arrival.slot in (range(500, 1001) if arrival.window <= 30 else range(1000, 1501))
    assert not arrivals


def test_a_whole_shift_leaves_before_the_next_arrives_in_the_same_slot():
    events = list(generate("shift-change"))
    assert len(events) == 4 * 1400
    starting, leaving, relieving, ending = (events[index : index + 1400] for index in range(0, 5600, 1400))
    assert {(event.type, event.slot) for event in starting} == {("arrival", 1620 + 180 * step) for step in range(6)}
    assert {(event.type, event.slot) for event in leaving} == {("departure", 6840)}
    assert {(event.type, event.slot) for event in relieving} == {("arrival", 6840)}
    assert {(event.type, event.slot) for event in ending} == {("departure", slot) for slot in (8280, 8460, 8640)}
    assert {event.client for event in starting} == {event.client for event in leaving}
    assert {event.window for event in starting + relieving} <= set(range(12, 583, 6))


def test_the_seed_decides():
    assert (
        list(generate("mixed", 50, 2, seed=1))
        == list(generate("mixed", 50, 2, seed=1))
        != list(generate("mixed", 50, 2))
    )


def test_an_endless_workload_never_goes_back_in_time():
    slots = [event.slot for event in islice(generate_forever("uniform", 20), 200)]
    assert slots == sorted(slots)
