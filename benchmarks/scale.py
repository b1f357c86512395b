"""Whether an event takes longer in a pool of a million clients than in one of thousands. CLIENTS sets the million."""

import gc
import os
import time
from random import Random

from benchmarks.tables import header, row
from stream_ws import Pool

LARGE = int(os.environ.get("CLIENTS", "1000000"))
SMALL = 4000
SLICE = 2000
TURNS = 25


class Crowd:
    """A pool with uniform windows. Each method plays `SLICE` events, and returns the CPU seconds that they took."""

    def __init__(self, policy):
        self.pool = Pool(policy)
        self._random = Random(0)
        self._present = []
        self._events = 0

    def grow(self):
        return self._play([self._arrival() for _ in range(SLICE)])

    def churn(self):
        return self._play([self._arrival() if index % 2 else self._departure() for index in range(SLICE)])

    def _arrival(self):
        self._events += 1
        client = f"c{self._events}"
        self._present.append(client)
        return client, self._random.randrange(2, 64), self._events

    def _departure(self):
        self._events += 1
        present = self._present
        index = self._random.randrange(len(present))
        present[index], present[-1] = present[-1], present[index]
        return present.pop(), None, self._events

    def _play(self, events):
        began = time.process_time()
        for client, window, slot in events:
            if window is None:
                self.pool.depart(client, slot)
            else:
                self.pool.arrive(client, window, slot)
        return time.process_time() - began


def measure(policy):
    """Microseconds an event, small pool and large, first while they grow and then while clients come and go at random.

    The two pools take turns, a slice each, so that a machine whose speed drifts slows them alike.
    """
    large = Crowd(policy)
    while len(large.pool) < LARGE - TURNS * SLICE:
        large.grow()
    growing = []
    for _ in range(TURNS):
        small = Crowd(policy)
        small_seconds = sum(small.grow() for _ in range(SMALL // SLICE)) * SLICE / SMALL
        growing.append((small_seconds, large.grow()))
    large.churn()  # The first departures rank every channel, once.
    churning = [(small.churn(), large.churn()) for _ in range(TURNS)]
    return {"arrivals": microseconds(growing), "churn": microseconds(churning)}


def microseconds(turns):
    return [sum(seconds) / (TURNS * SLICE) * 1e6 for seconds in zip(*turns, strict=True)]


def main():
    header("µs an event, the pool alone", f"{SMALL:,} clients", f"{LARGE:,} clients", "ratio")
    for policy in ("lazy", "adaptive"):
        gc.disable()  # A collection would be charged to whichever pool's turn it fell in.
        try:
            timings = measure(policy)
        finally:
            gc.enable()
        gc.collect()
        for events, (small, large) in timings.items():
            row(f"{policy}, {events}", f"{small:.1f}", f"{large:.1f}", f"{large / small:.2f}")
