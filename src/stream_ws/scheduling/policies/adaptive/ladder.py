"""The periods that `adaptive` uses, and what it wastes to serve a window from a given free leaf.

Splits by 2, 3, 5 and 7 reach periods within a few percent of any window, where halving alone can waste half.
"""

import math
from bisect import bisect_right
from functools import cache, lru_cache

from stream_ws.scheduling.limits import MAX_WINDOW
from stream_ws.scheduling.policies.adaptive import tuning
from stream_ws.scheduling.tree import CAPACITY

PRIMES = (2, 3, 5, 7)
# Odd parts stop below 1000: finer rungs gain under 1% and scatter the free leaves over more periods.
_ODD_PARTS = [odd for odd in range(1, 1000, 2) if CAPACITY % odd == 0]
RUNGS = sorted(odd << twos for odd in _ODD_PARTS for twos in range(32) if odd << twos <= MAX_WINDOW)


class Fit(dict[int, float]):
    """For one target period: the price of serving it from a free leaf, by the leaf's period. Filled on demand."""

    def __init__(self, target: int) -> None:
        super().__init__()
        self.target = target

    def __missing__(self, leaf_period: int) -> float:
        if leaf_period > self.target:
            return math.inf
        period = _highest_multiple(leaf_period, self.target)
        price = self[leaf_period] = self.target / period - 1 + tuning.SPLIT_PRICE * math.log2(period // leaf_period)
        return price


@lru_cache(maxsize=1 << 15)
def fit_of(window: int) -> Fit:
    return _fit(RUNGS[bisect_right(RUNGS, window) - 1])


_fit = cache(Fit)


@lru_cache(maxsize=1 << 15)
def splits(leaf_period: int, target: int) -> tuple[int, ...]:
    """How to split a free leaf to come closest under `target`. Small primes first leave the largest pieces free."""
    rest = _highest_multiple(leaf_period, target) // leaf_period
    ways = []
    for prime in PRIMES:
        while rest % prime == 0:
            ways.append(prime)
            rest //= prime
    return tuple(ways)


def _highest_multiple(period: int, target: int) -> int:
    index = bisect_right(RUNGS, target) - 1
    while RUNGS[index] % period:
        index -= 1
    return RUNGS[index]
