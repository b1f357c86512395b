"""When `adaptive` opens a channel, and when it empties one. `tuning` explains each constant."""

import math
from collections.abc import Mapping

from stream_ws.scheduling.moves import Moves
from stream_ws.scheduling.policies.adaptive import tuning
from stream_ws.scheduling.policies.adaptive.ladder import Fit, fit_of
from stream_ws.scheduling.policies.adaptive.prices import ArrivalPrices, EvacueePrices
from stream_ws.scheduling.policies.adaptive.ranking import Ranking
from stream_ws.scheduling.policies.adaptive.rearranging import Rearranger
from stream_ws.scheduling.policies.adaptive.repack import repack
from stream_ws.scheduling.policies.adaptive.search import Search
from stream_ws.scheduling.policies.base import CappedPolicy, Position
from stream_ws.scheduling.tree import CAPACITY, Channel, Client, Node, largest_first


class Adaptive(CappedPolicy):
    def recall(self, memory: Mapping[str, float]) -> None:
        self._ranking = Ranking(self.forest)
        self._rearranger = Rearranger(self.forest, self._ranking)
        self._remember(memory)

    def memory(self) -> dict[str, float]:
        return {"trend": self._trend, "wait": self._wait, "retimes": self._search.retimes}

    def undo(self, moves: Moves, memory: Mapping[str, float]) -> None:
        """This keeps the ranking, because building it again would visit every channel."""
        for client, (_, old_channel, _) in moves.origins.items():
            self._ranking.stale.add(old_channel)
            self._ranking.stale.add(client.leaf.channel.number)
        self.forest.undo(moves)
        self._remember(memory)

    def arrive(self, client: Client) -> Moves:
        moves = Moves(client)
        self._observe(-1)
        self._admit(client, fit_of(client.window), moves)
        self._keep_bound(moves)
        return moves

    def depart(self, client: Client) -> Moves:
        moves = Moves(client)
        self._observe(+1)
        self._vacate(client.leaf)
        if self._wait > 0:
            self._wait -= 1
        elif self.load.clients and not self.forest.is_draining():
            self._close_if_worth_it(moves)
        self._keep_bound(moves)
        return moves

    def resize(self, client: Client) -> Moves:
        moves = Moves(client)
        self._observe(0)
        fit = fit_of(client.window)
        period = client.leaf.period
        may_stay = period <= fit.target <= (1 + tuning.RESIZE_WASTE) * period
        if not may_stay:
            self._place_again(client, fit, moves)
        if client.is_placed:
            self._keep_bound(moves)
        return moves

    def free_positions(self, window: int) -> list[Position]:
        return self._search.free_positions(fit_of(window))

    def place_at(self, client: Client, position: Position, slot: int) -> Moves:
        moves = Moves(client)
        old_leaf = client.leaf if client.is_placed else None
        leaf = self.forest.node_at(position.channel, position.period, position.offset)
        self._ranking.stale.add(position.channel)
        self.forest.place(client, leaf, fit_of(client.window).splits(leaf.period), moves, slot)
        if old_leaf is None:
            self._observe(-1)
        else:
            self._vacate(old_leaf)
        return moves

    def branches_to_rearrange(self, client: Client) -> list[Position]:
        return self._rearranger.branches(client)

    def rearrange(self, client: Client, branch: Position) -> Moves:
        if not client.is_placed:
            self._observe(-1)
        return self._rearranger.rearrange(client, branch)

    def remove(self, client: Client) -> Moves:
        moves = Moves(client)
        self._observe(+1)
        self._vacate(client.leaf)
        return moves

    def _remember(self, memory: Mapping[str, float]) -> None:
        # The trend runs from -1, if all recent events were arrivals, to +1, if all were departures.
        self._trend = memory.get("trend", 0.0)
        # After a failed attempt to close a channel, this many departures pass before the next attempt.
        self._wait = memory.get("wait", 0.0)
        self._search = Search(self.forest, self._ranking, memory.get("retimes", 0.0))

    def _observe(self, direction: int) -> None:
        """Move the trend toward this event's direction, and add a round's allowance to the budget of retimes."""
        clients = self.load.clients
        self._trend += (direction - self._trend) / (tuning.TREND_MEMORY * (clients + 2))
        self._search.retimes = min(float(clients + tuning.CROWD), self._search.retimes + tuning.RETIME_RATE)

    def _idle_channels(self) -> float:
        """The capacity of all the free leaves, counted in channels."""
        return len(self.forest.channels) - self.forest.used / CAPACITY

    def _admit(self, client: Client, fit: Fit, moves: Moves) -> None:
        """Place a client on the cheapest leaf, or on a new channel if that is cheaper and the cap allows it."""
        root_load = math.sqrt(max(self.load.value, 1.0))
        open_price = tuning.OPEN_PRICE * (1 + self._idle_channels()) / root_load * tuning.OPEN_TREND**self._trend
        limit = fit.price(1) + open_price
        can_open = self.forest.can_open()
        if not can_open or self._over_bound(len(self.forest.channels) + 1):
            limit = math.inf
        mismatch = tuning.MISMATCH_PRICE * self.settings.reallocation_cost * min(root_load, tuning.MISMATCH_LOAD**0.5)
        prices = ArrivalPrices(self.load, fit.target, mismatch * tuning.MISMATCH_TREND**self._trend)
        leaf = self._search.find(fit, prices, limit, moves)
        if leaf is None and can_open:
            leaf = self.forest.open()
        if leaf is not None:
            self._place(client, leaf, fit, moves)

    def _place_again(self, client: Client, fit: Fit, moves: Moves) -> None:
        """Give a client another leaf, on its own channel if that has room, since a retime costs no reallocation."""
        channel = client.leaf.channel
        self._vacate(client.leaf)
        periods = sorted([period for period in channel.free if period <= fit.target])
        if periods:
            cheapest = min(periods, key=fit.price)
            self._place(client, channel.free[cheapest][0], fit, moves)
        else:
            self._admit(client, fit, moves)

    def _close_if_worth_it(self, moves: Moves) -> None:
        """Work out how many moves one channel fewer is worth, and try to close a channel with no more than that."""
        surplus = self._idle_channels() - tuning.CLOSE_IDLE
        if surplus <= 0:
            return
        load = self.load
        worth = tuning.CLOSE_WORTH_LEAST + tuning.CLOSE_WORTH * surplus / max(load.value, 1.0) ** tuning.CLOSE_DILUTION
        worth *= tuning.CLOSE_TREND**self._trend
        most_moves = worth * load.clients / load.value / self.settings.reallocation_cost
        self._close_one(most_moves, moves)

    def _close_one(self, most_moves: float, moves: Moves) -> bool:
        """Try to empty one of the channels with the fewest clients. The more a failure cost, the longer the pause."""
        clients_tried = 0
        for count, number in self._ranking.by_count()[: tuning.VICTIMS]:
            if count > most_moves:
                break
            channel = self.forest.channels[number]
            if self._might_fit_elsewhere(channel) and self._evacuate(channel, moves):
                return True
            clients_tried += count
        self._wait = float(math.ceil(tuning.PATIENCE * clients_tried))
        return False

    def _might_fit_elsewhere(self, channel: Channel) -> bool:
        """A quick test that spares most failures: has the emptiest other channel room for the largest client?"""
        for used, number in self._ranking.by_use()[:2]:
            if number != channel.number:
                shortest_window = min([client.window for client in channel.root.clients()])
                return (CAPACITY - used) * shortest_window >= CAPACITY
        return False

    def _evacuate(self, channel: Channel, moves: Moves) -> bool:
        """Move everyone off a channel, largest first. If one of them does not fit elsewhere, they all stay."""
        moved: list[tuple[Client, Node]] = []  # Each keeps its old leaf too, until all have a new one.
        prices = EvacueePrices(self.load, channel)
        for client in sorted(channel.root.clients(), key=largest_first):
            fit = fit_of(client.window)
            leaf = self._search.find(fit, prices, math.inf, moves)
            if leaf is None:
                for evacuee, old_leaf in moved:
                    self._vacate(evacuee.leaf)
                    evacuee.leaf = old_leaf
                return False
            moved.append((client, client.leaf))
            self._place(client, leaf, fit, moves)
        for _, old_leaf in moved:
            self._vacate(old_leaf)
        return True

    def _over_bound(self, channels: int) -> bool:
        """Whether `channels > ceil(2H) + 1`. The first test is the cheaper one, and nearly always settles it."""
        return channels > 2 * self.load.value and channels > self.load.ceiling(times=2) + 1

    def _keep_bound(self, moves: Moves) -> None:
        """Close channels, whatever it costs, until the pool is within the bound. Draining a lowered cap comes first."""
        channels = self.forest.channels
        while self._over_bound(len(channels)) and not self.forest.is_draining():
            if not self._close_one(math.inf, moves):
                fewest_first = [channels[number] for _, number in self._ranking.by_count()]
                self._ranking.stale |= repack(self.forest, fewest_first, moves)

    def _place(self, client: Client, leaf: Node, fit: Fit, moves: Moves) -> None:
        self._ranking.stale.add(leaf.channel.number)
        self.forest.place(client, leaf, fit.splits(leaf.period), moves)

    def _vacate(self, leaf: Node) -> None:
        self._ranking.stale.add(leaf.channel.number)
        self.forest.vacate(leaf)
