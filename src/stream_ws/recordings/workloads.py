"""Synthetic workloads: the paper's experiment, with its window distributions and a few more."""

from collections.abc import Callable, Iterable, Iterator
from heapq import merge
from itertools import count
from random import Random

from msgspec.structs import replace

from stream_ws.processing.events import Event
from stream_ws.scheduling.policies import POLICIES
from stream_ws.scheduling.pool import DEFAULT_POOL

DEFAULT_CLIENTS = 4000

# Message cycle times of a real car, in ms, and how many messages have each (opendbc, ford_lincoln_base_pt.dbc).
_CYCLE_TIMES = {10: 8, 20: 24, 30: 5, 50: 7, 100: 33, 150: 1, 200: 8, 500: 4, 1000: 57, 1500: 2}


def _uniform(random: Random) -> int:
    return random.randrange(2, 64)


def _normal(random: Random) -> int:
    while not 2 <= (window := random.gauss(30, 15)) < 64:
        pass
    return int(window)


WORKLOADS: dict[str, Callable[[Random], int]] = {
    "uniform": _uniform,
    "normal": _normal,
    "mixed": lambda random: _uniform(random) if random.random() < 0.5 else _normal(random),
    "powers-of-two": lambda random: 2 << random.randrange(6),
    "wide": lambda random: int(2 ** random.uniform(2, 14)),
    "vehicle-bus": lambda random: random.choices(list(_CYCLE_TIMES), list(_CYCLE_TIMES.values()))[0],
}


def generate(workload: str, clients: int = DEFAULT_CLIENTS, pools: int = 1, seed: int = 0) -> Iterator[Event]:
    """Events in slot order, departures first. Each pool draws its own `clients` clients."""
    names = [DEFAULT_POOL] if pools == 1 else [f"pool-{index}" for index in range(pools)]
    streams = [_pool_events(workload, name, clients, Random(f"{seed}/{index}")) for index, name in enumerate(names)]
    return merge(*streams, key=_order)


def _pool_events(workload: str, pool: str, clients: int, random: Random) -> list[Event]:
    events = []
    for index in range(clients):
        window = WORKLOADS[workload](random)
        arrival = random.randrange(500) if index < clients // 4 else random.randrange(1500, 4500)
        stay = random.randint(500, 1000) if window <= 30 else random.randint(1000, 1500)
        events.append(Event("arrival", pool, f"c{index}", window, arrival))
        events.append(Event("departure", pool, f"c{index}", slot=arrival + stay))
    return sorted(events, key=_order)


def _order(event: Event) -> tuple[int | None, bool]:
    return event.slot, event.type == "arrival"


def generate_forever(workload: str, clients: int = DEFAULT_CLIENTS, pools: int = 1, seed: int = 0) -> Iterator[Event]:
    """One draw after another, each starting in the slot in which the last client of the one before has left."""
    start = 0
    for draw in count(seed):
        slot = start
        for event in generate(workload, clients, pools, draw):
            slot = event.slot = start + (event.slot or 0)
            yield event
        start = slot


def for_each_policy(events: Iterable[Event]) -> Iterator[Event]:
    """Every event once per policy, in a pool named after that policy."""
    for event in events:
        for policy in POLICIES:
            yield replace(event, pool=policy_pool(policy, event.pool))


def policy_pool(policy: str, pool: str) -> str:
    return policy if pool == DEFAULT_POOL else f"{policy}/{pool}"
