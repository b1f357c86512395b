"""Closing a channel, by moving all its clients into the other channels."""

import math

from stream_ws.scheduling.forest import Forest
from stream_ws.scheduling.load import Load
from stream_ws.scheduling.moves import Moves
from stream_ws.scheduling.policies.adaptive import tuning
from stream_ws.scheduling.policies.adaptive.ladder import fit_of
from stream_ws.scheduling.policies.adaptive.prices import EvacueePrices
from stream_ws.scheduling.policies.adaptive.ranking import Ranking
from stream_ws.scheduling.policies.adaptive.search import Search
from stream_ws.scheduling.tree import CAPACITY, Channel, Client, Node, largest_first


class Closer:
    def __init__(self, forest: Forest, load: Load, ranking: Ranking, search: Search, reallocation_cost: float) -> None:
        # This many departures pass before the next attempt. The more an attempt moved or tried, the longer the wait, so
        # moves never come in a wave and failures take little time.
        self.wait = 0
        self._forest = forest
        self._load = load
        self._ranking = ranking
        self._search = search
        self._reallocation_cost = reallocation_cost

    def close_one(self, most_moves: float, moves: Moves) -> int:
        """Try to empty one of the channels with the fewest clients. Returns how many were moved, which may be none."""
        wait = 0.0
        hopeless_window = 0  # A client with this window has just found no place, so no larger one will.
        for number in [channel.number for channel in self._ranking.fewest_clients(tuning.VICTIMS)]:
            channel = self._forest.channels[number]  # A failed evacuation may have replaced it with a new layout.
            count = channel.root.count
            if count > most_moves:
                break
            wait += tuning.PATIENCE * count
            clients = channel.root.clients()
            shortest_window = min([client.window for client in clients])
            if shortest_window <= hopeless_window or not self._has_room_elsewhere(channel, shortest_window):
                continue
            placed = self._move_everyone(channel, clients, moves)
            if placed == count:
                self.wait = int(tuning.PACE * count)
                return count
            if placed == 0:
                hopeless_window = shortest_window
            wait += tuning.PATIENCE_AFTER_FAILURE
        self.wait = math.ceil(wait)
        return 0

    def _has_room_elsewhere(self, channel: Channel, window: int) -> bool:
        """A quick test that spares most failures: whether the emptiest other channel has the capacity for a window."""
        for other in self._ranking.emptiest(2):
            if other is not channel:
                return CAPACITY - other.used >= CAPACITY // window
        return False

    def _move_everyone(self, channel: Channel, clients: list[Client], moves: Moves) -> int:
        """Move everyone off a channel, largest first, or nobody. Returns how many of them found a place."""
        moved: list[tuple[Client, Node]] = []  # Each keeps its old leaf too, until all have a new one.
        prices = EvacueePrices(self._load, channel, self._reallocation_cost)
        for client in sorted(clients, key=largest_first):
            old_leaf = client.leaf
            if not self._search.place_evacuee(client, fit_of(client.window), prices, moves):
                self._send_back(moved)
                return len(moved)
            moved.append((client, old_leaf))
        self._ranking.touch(channel.number)
        for _, old_leaf in moved:
            self._forest.vacate(old_leaf)
        return len(moved)

    def _send_back(self, moved: list[tuple[Client, Node]]) -> None:
        for client, old_leaf in moved:
            self._ranking.touch(client.leaf.channel.number)
            self._forest.vacate(client.leaf)
            client.leaf = old_leaf
