"""`classified`: channels that each serve one rounded window, and one big channel for windows that dwarf the pool.

At most one channel of a class is not full, and a departure refills its hole with one move, which keeps reallocations
within 1.5 a round. The big channel takes arrivals whose window is at least `2N`, where `N` is the smallest power of
two not below the number of clients. They leave it below `N`, and everyone above `4N` joins it.

The paper gives everyone on the big channel period `N` and re-schedules them all whenever `N` changes. Here each keeps
its own rounded window as its period. A client sits under one node of period `N` and there are `N` of those, so one is
always wholly free: nobody ever has to make room.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING

from stream_ws.scheduling.policies.base import Policy
from stream_ws.scheduling.policies.halving import deepest_fit, halve_down, rounded
from stream_ws.scheduling.tree import Channel, Client

if TYPE_CHECKING:
    from stream_ws.scheduling.policies import PolicySettings


def hyperceiling(clients: int) -> int:
    return 1 << max(clients - 1, 0).bit_length()


class Classified(Policy):
    def recall(self, memory: Mapping[str, float]) -> None:
        self._scale = hyperceiling(self.load.clients)
        self._big = self.forest.channels.get(int(memory.get("big_channel", -1)))
        self._on_big: defaultdict[int, dict[str, Client]] = defaultdict(dict)  # by period
        self._unfilled: dict[int, Channel] = {}  # period -> the one channel of that class with room
        for channel in self.forest.channels.values():
            if channel is self._big:
                for client in channel.root.clients():
                    self._on_big[client.leaf.period][client.name] = client
            elif channel.free:
                self._unfilled[channel.root.any_client().leaf.period] = channel

    def memory(self) -> dict[str, float]:
        return {"big_channel": self._big.number} if self._big else {}

    def shares_layout_with(self, other: PolicySettings) -> bool:
        return super().shares_layout_with(other) and other.big_channel == self.settings.big_channel

    def arrive(self, client: Client) -> None:
        if self.load.clients > self._scale:
            self._scale *= 2
            self._evict_from_big()
        self._place(client)

    def depart(self, client: Client) -> None:
        self._remove(client)
        if hyperceiling(self.load.clients) < self._scale:
            self._scale //= 2
            self._gather_on_big()

    def resize(self, client: Client) -> None:
        if rounded(client.window) != client.leaf.period:
            self._remove(client)
            self._place(client)

    def _place(self, client: Client) -> None:
        if self.settings.big_channel and client.window >= 2 * self._scale:
            self._place_on_big(client)
        else:
            self._place_in_class(client)

    def _place_on_big(self, client: Client) -> None:
        leaf = deepest_fit(self._big, client.window) if self._big else self.forest.open()
        self._big = leaf.channel
        halve_down(self.forest, client, leaf)
        self._on_big[client.leaf.period][client.name] = client

    def _place_in_class(self, client: Client) -> None:
        period = rounded(client.window)
        unfilled = self._unfilled.pop(period, None)
        leaf = deepest_fit(unfilled, period) if unfilled else self.forest.open()
        halve_down(self.forest, client, leaf)
        if leaf.channel.free:
            self._unfilled[period] = leaf.channel

    def _remove(self, client: Client) -> None:
        channel, period = client.leaf.channel, client.leaf.period
        self.forest.vacate(client.leaf)
        if channel is self._big:
            del self._on_big[period][client.name]
            if not channel.root.count:
                self._big = None
            return
        unfilled = self._unfilled.pop(period, channel)
        if unfilled is not channel:
            self.forest.move_branch(unfilled.root.any_client().leaf, deepest_fit(channel, period))
        if unfilled.root.count:
            self._unfilled[period] = unfilled

    def _evict_from_big(self) -> None:
        for period in sorted(period for period in self._on_big if period < self._scale):
            for _, client in sorted(self._on_big[period].items()):
                self._remove(client)
                self._place_in_class(client)

    def _gather_on_big(self) -> None:
        if not self.settings.big_channel:
            return
        # A class this wide has more places on a channel than the pool has clients, so its only channel is unfilled.
        for period in sorted(period for period in self._unfilled if period > 4 * self._scale):
            clients = self._unfilled.pop(period).root.clients()
            for client in clients:
                self.forest.vacate(client.leaf)
            for client in clients:
                self._place_on_big(client)
