"""When `adaptive` opens a channel, and when it empties one."""

import math
from collections.abc import Mapping

from stream_ws.scheduling.policies.adaptive import tuning
from stream_ws.scheduling.policies.adaptive.ladder import Fit, fit_of, splits
from stream_ws.scheduling.policies.adaptive.ranking import Ranking
from stream_ws.scheduling.policies.adaptive.repack import repack
from stream_ws.scheduling.policies.adaptive.retiming import largest_first
from stream_ws.scheduling.policies.adaptive.search import Search, arrival_prices, evacuee_prices
from stream_ws.scheduling.policies.base import Policy
from stream_ws.scheduling.tree import CAPACITY, Channel, Client, Node


class Adaptive(Policy):
    def recall(self, memory: Mapping[str, float]) -> None:
        self._trend = memory.get("trend", 0.0)  # from -1, only arrivals of late, to +1, only departures
        self._wait = memory.get("wait", 0.0)  # departures to let pass before trying again to close a channel
        self._ranking = Ranking(self.forest)
        self._search = Search(self.forest, self._ranking, memory.get("retimes", 0.0))

    def memory(self) -> dict[str, float]:
        return {"trend": self._trend, "wait": self._wait, "retimes": self._search.retimes}

    def arrive(self, client: Client) -> None:
        self._observe(-1)
        self._admit(client, fit_of(client.window))
        self._keep_bound()

    def depart(self, client: Client) -> None:
        self._observe(+1)
        self._vacate(client.leaf)
        if self._wait > 0:
            self._wait -= 1
        elif self.load.clients:
            self._close_if_worth_it()
        self._keep_bound()

    def resize(self, client: Client) -> None:
        self._observe(0)
        fit, channel = fit_of(client.window), client.leaf.channel
        if not client.leaf.period <= fit.target <= (1 + tuning.RESIZE_WASTE) * client.leaf.period:
            self._vacate(client.leaf)
            if periods := sorted(period for period in channel.free if period <= fit.target):
                self._place(client, channel.free[min(periods, key=fit.__getitem__)][0], fit)
            else:
                self._admit(client, fit)
        self._keep_bound()

    def _observe(self, direction: int) -> None:
        clients = self.load.clients
        self._trend += (direction - self._trend) / (tuning.TREND_MEMORY * (clients + 2))
        savings, most = self._search.retimes + tuning.RETIME_RATE, clients + tuning.CROWD
        self._search.retimes = savings if savings < most else most

    def _idle(self) -> float:
        return len(self.forest.channels) - self.forest.used / CAPACITY

    def _admit(self, client: Client, fit: Fit) -> None:
        """On the cheapest leaf, if that is cheaper than a new channel."""
        root_load = math.sqrt(max(self.load.value, 1))
        limit = fit[1] + tuning.OPEN_PRICE * (1 + self._idle()) / root_load * tuning.OPEN_TREND**self._trend
        if self._over_bound(len(self.forest.channels) + 1):
            limit = math.inf
        mismatch = tuning.MISMATCH_PRICE * self.settings.reallocation_cost * min(root_load, tuning.MISMATCH_LOAD**0.5)
        prices = arrival_prices(self.load, fit.target, mismatch * tuning.MISMATCH_TREND**self._trend)
        self._place(client, self._search.find(fit, prices, limit) or self.forest.open(), fit)

    def _close_if_worth_it(self) -> None:
        if (surplus := self._idle() - tuning.CLOSE_IDLE) <= 0:
            return
        load = self.load
        worth = tuning.CLOSE_WORTH_LEAST + tuning.CLOSE_WORTH * surplus / max(load.value, 1) ** tuning.CLOSE_DILUTION
        moves = worth * tuning.CLOSE_TREND**self._trend * load.clients / load.value / self.settings.reallocation_cost
        self._close_one(moves)

    def _close_one(self, most_moves: float) -> bool:
        """Empty one of the channels with the fewest clients. A failure earns a pause in proportion to its work."""
        tried = 0
        for count, number in self._ranking.by_count()[: tuning.VICTIMS]:
            if count > most_moves:
                break
            channel = self.forest.channels[number]
            if self._might_fit_elsewhere(channel) and self._evacuate(channel):
                return True
            tried += count
        self._wait = math.ceil(tuning.PATIENCE * tried)
        return False

    def _might_fit_elsewhere(self, channel: Channel) -> bool:
        """Most attempts fail because even the emptiest other channel has no room for the largest client."""
        used = next((used for used, number in self._ranking.by_use() if number != channel.number), CAPACITY)
        return (CAPACITY - used) * min(client.window for client in channel.root.clients()) >= CAPACITY

    def _evacuate(self, channel: Channel) -> bool:
        """Move everyone off a channel, largest first, or nobody."""
        moved: list[tuple[Client, Node]] = []
        prices = evacuee_prices(self.load, channel)
        for client in sorted(channel.root.clients(), key=largest_first):
            fit = fit_of(client.window)
            if not (leaf := self._search.find(fit, prices, math.inf)):
                for evacuee, home in moved:
                    self._vacate(evacuee.leaf)
                    evacuee.leaf = home
                return False
            moved.append((client, client.leaf))
            self._place(client, leaf, fit)
        for _, home in moved:
            self._vacate(home)
        return True

    def _over_bound(self, channels: int) -> bool:
        return channels > 2 * self.load.value and channels > self.load.ceiling(times=2) + 1

    def _keep_bound(self) -> None:
        channels = self.forest.channels
        while self._over_bound(len(channels)):
            if not self._close_one(math.inf):
                self._ranking.stale |= repack(self.forest, (channels[n] for _, n in self._ranking.by_count()))

    def _place(self, client: Client, leaf: Node, fit: Fit) -> None:
        self._ranking.stale.add(leaf.channel.number)
        self.forest.place(client, leaf, splits(leaf.period, fit.target))

    def _vacate(self, leaf: Node) -> None:
        self._ranking.stale.add(leaf.channel.number)
        self.forest.vacate(leaf)
