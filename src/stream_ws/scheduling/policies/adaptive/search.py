"""The cheapest leaf for a client, from a bounded number of candidates."""

import math
from bisect import bisect_right

from stream_ws.scheduling.forest import Forest
from stream_ws.scheduling.load import Load
from stream_ws.scheduling.policies.adaptive import tuning
from stream_ws.scheduling.policies.adaptive.ladder import Fit
from stream_ws.scheduling.policies.adaptive.ranking import Ranking
from stream_ws.scheduling.policies.adaptive.retiming import clear, clearable
from stream_ws.scheduling.tree import CAPACITY, Channel, Node


class Search:
    def __init__(self, forest: Forest, load: Load, ranking: Ranking, cost: float, retimes: float) -> None:
        self.retimes = retimes  # that may still be spent
        self._forest = forest
        self._load = load
        self._ranking = ranking
        self._cost = cost

    def find(self, fit: Fit, limit: float, leaving: int = -1) -> Node | None:
        forest, load, channels = self._forest, self._load, self._forest.channels
        unit = load.value / load.clients
        scale = unit / tuning.TYPICAL_SIZE
        cap = tuning.SMALLEST_SIZE
        x = min(fit.target * scale, cap)
        scale *= CAPACITY
        unit *= 2
        if leaving < 0:
            mix = tuning.MISMATCH_PRICE * self._cost * math.sqrt(max(load.value, 1)) / (1 + x)
            sparse, retime = tuning.SPARSE_PRICE, tuning.RETIME_PRICE
        else:
            mix, sparse, retime = 0.0, tuning.SPARSE_PRICE_MOVED, tuning.RETIME_PRICE_MOVED

        def price_of(channel: Channel) -> float:
            count = channel.root.count
            y = count * scale / channel.used
            if y > cap:
                y = cap
            gap = (x - y) / (1 + y)
            return mix * gap * gap + sparse / (1 + count * unit)

        best, left = None, tuning.CANDIDATES
        for period in sorted(forest.periods[: bisect_right(forest.periods, fit.target)], key=fit.__getitem__):
            waste = fit[period]
            if waste >= limit or left <= 0:
                break
            for number in forest.free[period][: tuning.PER_PERIOD]:
                left -= 1
                channel = channels[number]
                if (price := waste + price_of(channel)) < limit and number != leaving:
                    best, limit = channel.free[period][0], price
        if limit <= retime or self.retimes < 1:
            return best
        offers = []
        fullest = CAPACITY - CAPACITY // fit.target
        most = min(tuning.CROWD, self.retimes)
        weight = tuning.RETIME_LOAD_PRICE * fit.target / CAPACITY
        for used, number in self._ranking.by_use()[: tuning.ROOMY]:
            if used > fullest:
                break
            channel = channels[number]
            if number != leaving and (base := retime + price_of(channel)) < limit:
                for node, free in clearable(channel, fit, most).items():
                    if (price := base + fit[node.period]) < limit:
                        offers.append(
                            (price + weight * (CAPACITY // node.period - free), number, node.period, node.offset, node)
                        )
        offers.sort()
        for *_, node in offers[: tuning.TRIES]:
            count = node.count
            if leaf := clear(forest, node):
                self.retimes -= count
                self._ranking.stale.add(node.channel.number)
                return leaf
        return best
