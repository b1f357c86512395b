"""The cheapest leaf for a client, from a bounded number of candidates.

A leaf's price is the capacity that it wastes plus the price of its channel. A branch that could be cleared by retiming
its clients competes with the free leaves, at a surcharge.
"""

from bisect import bisect_right

from stream_ws.scheduling.forest import Forest
from stream_ws.scheduling.moves import Moves
from stream_ws.scheduling.policies.adaptive import tuning
from stream_ws.scheduling.policies.adaptive.ladder import Fit
from stream_ws.scheduling.policies.adaptive.prices import ChannelPrices
from stream_ws.scheduling.policies.adaptive.ranking import Ranking
from stream_ws.scheduling.policies.adaptive.retiming import clear, clearable
from stream_ws.scheduling.policies.base import Position
from stream_ws.scheduling.tree import CAPACITY, Node


class Search:
    def __init__(self, forest: Forest, ranking: Ranking, retimes: float) -> None:
        self.retimes = retimes  # The budget: how many clients may still be retimed to make room.
        self._forest = forest
        self._ranking = ranking

    def find(self, fit: Fit, prices: ChannelPrices, limit: float, moves: Moves) -> Node | None:
        """A free leaf that costs less than `limit`. The caller must take it, as others may have been retimed for it."""
        forest = self._forest
        best: Node | None = None
        candidates = 0
        fitting = forest.periods[: bisect_right(forest.periods, fit.target)]
        for period in sorted(fitting, key=fit.price):
            waste = fit.price(period)
            if waste >= limit or candidates >= tuning.CANDIDATES:
                break
            for number in forest.free[period][: tuning.PER_PERIOD]:
                candidates += 1
                channel = forest.channels[number]
                price = waste + prices.of(channel)
                if price < limit:
                    best = channel.free[period][0]
                    limit = price
        if limit > tuning.RETIME_PRICE and self.retimes >= 1:
            return self._make_room(fit, prices, limit, moves) or best
        return best

    def free_positions(self, fit: Fit) -> list[Position]:
        """The free leaves that waste least, whatever their channels cost, and then a closed channel's root."""
        forest = self._forest
        found: list[Position] = []
        fitting = forest.periods[: bisect_right(forest.periods, fit.target)]
        for period in sorted(fitting, key=fit.price):
            for number in forest.free[period][: tuning.FREE_POSITIONS - len(found)]:
                for leaf in forest.channels[number].free[period][: tuning.FREE_POSITIONS - len(found)]:
                    found.append(Position(number, period, leaf.offset))
        if forest.can_open():
            found.append(Position(forest.numbers.unused(0), 1, 0))
        return found

    def _make_room(self, fit: Fit, prices: ChannelPrices, limit: float, moves: Moves) -> Node | None:
        """Clear one of the cheapest branches, if any costs less than `limit`."""
        offers = self._offers(fit, prices, limit)
        offers.sort()
        for _, _, _, _, branch in offers[: tuning.BRANCHES]:
            retimed = branch.count
            leaf = clear(self._forest, branch, moves)
            if leaf is not None:
                self.retimes -= retimed
                self._ranking.stale.add(leaf.channel.number)
                return leaf
        return None

    def _offers(self, fit: Fit, prices: ChannelPrices, limit: float) -> list[tuple[float, int, int, int, Node]]:
        """Branches of the emptiest channels. Each comes after its price, channel, period and offset, for sorting."""
        offers = []
        share = CAPACITY // fit.target
        most_clients = min(tuning.CROWD, int(self.retimes))
        for used, number in self._ranking.by_use()[: tuning.ROOMY_CHANNELS]:
            if used + share > CAPACITY:
                break
            channel = self._forest.channels[number]
            base_price = tuning.RETIME_PRICE + prices.of(channel)
            if base_price >= limit:
                continue
            for branch, free in clearable(channel, fit.target, most_clients).items():
                price = base_price + fit.price(branch.period)
                if price < limit:
                    price += tuning.RETIME_LOAD_PRICE * (CAPACITY // branch.period - free) / share
                    offers.append((price, number, branch.period, branch.offset, branch))
        return offers
