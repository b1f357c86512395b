"""The cheapest leaf for a client, from a bounded number of candidates.

A leaf's price is the capacity that it wastes plus the price of its channel. A branch that retimes could clear competes
with the free leaves, at a surcharge.
"""

import math
from bisect import bisect_right
from collections.abc import Callable

from stream_ws.scheduling.forest import Forest
from stream_ws.scheduling.load import Load
from stream_ws.scheduling.policies.adaptive import tuning
from stream_ws.scheduling.policies.adaptive.ladder import Fit
from stream_ws.scheduling.policies.adaptive.ranking import Ranking
from stream_ws.scheduling.policies.adaptive.retiming import clear, clearable
from stream_ws.scheduling.tree import CAPACITY, Channel, Node

ChannelPrice = Callable[[Channel], float]


def arrival_prices(load: Load, window: int, mismatch: float) -> ChannelPrice:
    """Dear are channels whose clients' windows are unlike this one, and channels with few clients."""
    share = load.value / load.clients  # of a typical client
    own = min(window * share / tuning.SMALL_WINDOW, 1.0)
    scale, weight, sparse = CAPACITY * share / tuning.SMALL_WINDOW, mismatch / (1 + own), tuning.SPARSE_PRICE

    def price(channel: Channel) -> float:
        count = channel.root.count
        theirs = count * scale / channel.used
        gap = (own - theirs) / (1 + theirs) if theirs < 1.0 else (own - 1.0) / 2
        return weight * gap * gap + sparse / (1 + 2 * count * share)

    return price


def evacuee_prices(load: Load, closing: Channel) -> ChannelPrice:
    share, sparse = load.value / load.clients, tuning.SPARSE_PRICE_EVACUEE
    return lambda channel: math.inf if channel is closing else sparse / (1 + 2 * channel.root.count * share)


class Search:
    def __init__(self, forest: Forest, ranking: Ranking, retimes: float) -> None:
        self.retimes = retimes  # that may still be spent
        self._forest = forest
        self._ranking = ranking

    def find(self, fit: Fit, price_of: ChannelPrice, limit: float) -> Node | None:
        """A free leaf priced under `limit`, which the caller must take: neighbours may have been retimed for it."""
        forest = self._forest
        channels, best, left = forest.channels, None, tuning.CANDIDATES
        for period in sorted(forest.periods[: bisect_right(forest.periods, fit.target)], key=fit.__getitem__):
            waste = fit[period]
            if waste >= limit or left <= 0:
                break
            for number in forest.free[period][: tuning.PER_PERIOD]:
                left -= 1
                if (price := waste + price_of(channels[number])) < limit:
                    best, limit = channels[number].free[period][0], price
        if limit > tuning.RETIME_PRICE and self.retimes >= 1:
            return self._make_room(fit, price_of, limit) or best
        return best

    def _make_room(self, fit: Fit, price_of: ChannelPrice, limit: float) -> Node | None:
        offers = []
        share, crowd = CAPACITY // fit.target, min(tuning.CROWD, self.retimes)
        for used, number in self._ranking.by_use()[: tuning.ROOMY_CHANNELS]:
            if used + share > CAPACITY:
                break
            channel = self._forest.channels[number]
            if (base := tuning.RETIME_PRICE + price_of(channel)) >= limit:
                continue
            for branch, free in clearable(channel, fit.target, crowd).items():
                if (price := base + fit[branch.period]) < limit:
                    price += tuning.RETIME_LOAD_PRICE * (CAPACITY // branch.period - free) / share
                    offers.append((price, number, branch.period, branch.offset, branch))
        offers.sort()
        for *_, branch in offers[: tuning.BRANCHES]:
            retimed = branch.count
            if leaf := clear(self._forest, branch):
                self.retimes -= retimed
                self._ranking.stale.add(leaf.channel.number)
                return leaf
        return None
