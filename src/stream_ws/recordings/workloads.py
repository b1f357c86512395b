"""Synthetic workloads: the paper's experiment with several kinds of window, and a timetable with a change of shift."""

from collections.abc import Callable, Iterable, Iterator
from heapq import merge
from itertools import count
from random import Random

from msgspec.structs import replace

from stream_ws.processing.events import Event
from stream_ws.scheduling.policies import POLICIES
from stream_ws.scheduling.pool import DEFAULT_POOL

SHIFT_CHANGE = "shift-change"
DEFAULT_CLIENTS = 4000
SHIFT_CHANGE_CLIENTS = 2800  # That is 1400 lines, each with one client in either shift.

# Message cycle times of a real car, in ms, and how many messages have each (opendbc, ford_lincoln_base_pt.dbc).
_CYCLE_TIMES = {10: 8, 20: 24, 30: 5, 50: 7, 100: 33, 150: 1, 200: 8, 500: 4, 1000: 57, 1500: 2}

# With slots of 10 seconds, service starts between 04:30 and 07:00, changes at 19:00, and ends from 23:00 to midnight.
_SERVICE_STARTS = range(1620, 2521, 180)
_SERVICE_CHANGE = 6840
_SERVICE_ENDS = (8280, 8460, 8640)


def _uniform(random: Random) -> int:
    return random.randrange(2, 64)


def _normal(random: Random) -> int:
    while True:
        window = random.gauss(30, 15)
        if 2 <= window < 64:
            return int(window)


# The workloads that follow the paper's experiment, and how each draws a window.
WORKLOADS: dict[str, Callable[[Random], int]] = {
    "uniform": _uniform,
    "normal": _normal,
    "mixed": lambda random: _uniform(random) if random.random() < 0.5 else _normal(random),
    "powers-of-two": lambda random: 2 << random.randrange(6),
    "wide": lambda random: int(2 ** random.uniform(2, 14)),
    "vehicle-bus": lambda random: random.choices(list(_CYCLE_TIMES), list(_CYCLE_TIMES.values()))[0],
}
NAMES = (*WORKLOADS, SHIFT_CHANGE)


def generate(workload: str, clients: int | None = None, pools: int = 1, seed: int = 0) -> Iterator[Event]:
    """Events in slot order, departures first. Each pool draws its own clients, by default the workload's own number."""
    if clients is None:
        clients = SHIFT_CHANGE_CLIENTS if workload == SHIFT_CHANGE else DEFAULT_CLIENTS
    names = [DEFAULT_POOL] if pools == 1 else [f"pool-{index}" for index in range(pools)]
    streams = [_pool_events(workload, name, clients, Random(f"{seed}/{index}")) for index, name in enumerate(names)]
    return merge(*streams, key=_order)


def _pool_events(workload: str, pool: str, clients: int, random: Random) -> list[Event]:
    events = []
    for index in range(clients):
        if workload == SHIFT_CHANGE:
            window = 6 * round(2 ** random.uniform(1, 6.6))  # Whole minutes, from 2 to 97.
            arrival, departure = _stay_in_shift(random, first_shift=index % 2 == 0)
        else:
            window = WORKLOADS[workload](random)
            arrival, departure = _stay_in_wave(random, window, first_wave=index < clients // 4)
        events.append(Event("arrival", pool, f"c{index}", window, arrival))
        events.append(Event("departure", pool, f"c{index}", slot=departure))
    return sorted(events, key=_order)


def _stay_in_wave(random: Random, window: int, first_wave: bool) -> tuple[int, int]:
    """The slots in which a client of the paper's experiment arrives and leaves."""
    arrival = random.randrange(500) if first_wave else random.randrange(1500, 4500)
    length = random.randint(500, 1000) if window <= 30 else random.randint(1000, 1500)
    return arrival, arrival + length


def _stay_in_shift(random: Random, first_shift: bool) -> tuple[int, int]:
    """The slots in which a client of the timetable arrives and leaves."""
    if first_shift:
        return random.choice(_SERVICE_STARTS), _SERVICE_CHANGE
    return _SERVICE_CHANGE, random.choice(_SERVICE_ENDS)


def _order(event: Event) -> tuple[int | None, bool]:
    return event.slot, event.type == "arrival"


def generate_forever(workload: str, clients: int | None = None, pools: int = 1, seed: int = 0) -> Iterator[Event]:
    """One draw after another, each starting in the slot in which the last client of the one before has left."""
    start = 0
    for draw in count(seed):
        latest = start
        for event in generate(workload, clients, pools, draw):
            latest = start + (event.slot or 0)
            event.slot = latest
            yield event
        start = latest


def for_each_policy(events: Iterable[Event]) -> Iterator[Event]:
    """Every event once per policy, in a pool named after that policy."""
    for event in events:
        for policy in POLICIES:
            yield replace(event, pool=policy_pool(policy, event.pool))


def policy_pool(policy: str, pool: str) -> str:
    """The name of the pool in which `for_each_policy` puts a policy's copy of `pool`."""
    return policy if pool == DEFAULT_POOL else f"{policy}/{pool}"
