"""The handover makes a policy's moves safe, so that no client misses its window when it is moved.

A client is *due* one window after its last transmission. A policy knows nothing of time, so the first slot of a
client's new placement may come after that. Such a client gets a *bridge*: one extra transmission, in an idle slot
between the move and its due slot. Any slot in that span will do, because the new placement fires within one period of
the move, and so within one window of the bridge.
"""

from stream_ws.scheduling.bridge_search import BridgeSearch
from stream_ws.scheduling.bridges import Bridges
from stream_ws.scheduling.decisions import Bridge
from stream_ws.scheduling.forest import Forest
from stream_ws.scheduling.moves import Moves
from stream_ws.scheduling.tree import Client


class Handover:
    """The handover of one round, whose decisions take effect in slot `start`.

    It changes only the pool's bridges. The clients learn nothing until the round announces what is in `planned`.
    """

    __slots__ = ("_bridges", "_forest", "planned", "start")

    def __init__(self, forest: Forest, bridges: Bridges, start: int) -> None:
        self.start = start
        self.planned: dict[Client, Bridge | None] = {}  # The clients that need a decision, each with its new bridge.
        self._forest = forest
        self._bridges = bridges

    def cover(self, moves: Moves) -> None:
        """Plan a decision for every client that these moves affect, with a bridge if it needs one."""
        changed = [client for client in moves.origins if client.is_placed and _needs_decision(client)]
        evicted: list[Client] = []
        if self._bridges.owners:
            self._bridges.expire(self.start)
            self._withdraw_bridges([client for client in moves.origins if not client.is_placed])
            self._withdraw_bridges(changed)
            evicted = self._evict_bridges(changed)
        late = []
        for client in changed + evicted:
            self.planned[client] = None
            if self._fires_too_late(client):
                late.append(client)
        if late:
            self._find_bridges(late, set(evicted))

    def due(self, client: Client) -> int:
        """The last slot in which a client may make its first transmission after this round."""
        within_window = self.start + client.window - 1
        old = client.decision
        if old is None:
            return within_window
        last_regular = self.start - 1 - (self.start - 1 - old.offset) % old.period
        if last_regular >= old.from_slot:
            due = last_regular + old.window
        elif old.bridge is not None and old.bridge.slot < self.start:
            due = old.bridge.slot + old.window
        else:
            due = client.due  # The client has not transmitted under its old decision, so it is still due as it was.
        return min(due, within_window)

    def _fires_too_late(self, client: Client) -> bool:
        if client.decision is None:
            return False
        leaf = client.leaf
        first = self.start + (leaf.offset - self.start) % leaf.period
        return first > self.due(client)

    def _withdraw_bridges(self, clients: list[Client]) -> None:
        """Cancel the pending bridges of clients whose decisions are about to be replaced."""
        for client in clients:
            bridge = client.decision.bridge if client.decision else None
            if bridge is not None and bridge.slot >= self.start:
                self._bridges.cancel(bridge.channel, bridge.slot)

    def _evict_bridges(self, moved: list[Client]) -> list[Client]:
        """Cancel the bridges on which these clients' new leaves land, and return their owners, who need new ones."""
        evicted = []
        for client in moved:
            leaf = client.leaf
            for slot in self._bridges.hit_by(leaf.channel.number, leaf.period, leaf.offset):
                evicted.append(self._bridges.cancel(leaf.channel.number, slot))
        return evicted

    def _find_bridges(self, late: list[Client], evicted: set[Client]) -> None:
        """Book a bridge for each of these clients. The one that is due soonest chooses first."""
        search = BridgeSearch(self._forest, self._bridges, self.start)
        for client in sorted(late, key=self.due):
            assert client.decision
            bridge = search.find(
                client.leaf.channel.number, client.decision.channel, self.due(client), client in evicted
            )
            self._bridges.book(bridge, client)
            self.planned[client] = bridge


def _needs_decision(client: Client) -> bool:
    """Whether a client's leaf or window differs from what it was last told."""
    told = client.decision
    leaf = client.leaf
    return (
        told is None
        or told.offset != leaf.offset
        or told.channel != leaf.channel.number
        or told.period != leaf.period
        or told.window != client.window
    )
