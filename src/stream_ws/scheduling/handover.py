"""The handover makes a policy's moves safe, so that no client misses its window when it is moved.

A client is *due* one window after its last transmission. A policy knows nothing of time, so the first slot of a
client's new placement may come after that. Such a client gets a *bridge*: one extra transmission, in an idle slot
between the move and its due slot. Any slot in that span will do, because the new placement fires within one period of
the move, and so within one window of the bridge.
"""

from typing import Final

from stream_ws.scheduling.bridge_search import BridgeSearch
from stream_ws.scheduling.bridges import Bridges
from stream_ws.scheduling.decisions import Bridge, Placing
from stream_ws.scheduling.forest import Forest
from stream_ws.scheduling.moves import Moves
from stream_ws.scheduling.tree import Client

_NO_BRIDGES: Final[dict[Client, Bridge]] = {}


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

    def cover(self, moves: Moves) -> bool:
        """Plan a decision for every client that these moves affect, with a bridge if it needs one.

        Under a cap a bridge may not fit. This then changes nothing and returns False, and the caller must undo the
        moves. A round may call it several times, with one set of moves after another.
        """
        journal_length = len(self._bridges.journal)
        changed = [client for client in moves.origins if client.is_placed and self._needs_decision(client)]
        evicted: list[Client] = []
        if self._bridges.owners:
            self._bridges.expire(self.start)
            self._withdraw_bridges([client for client in moves.origins if not client.is_placed])
            self._withdraw_bridges(changed)
            evicted = self._evict_bridges(changed)
        affected = changed + evicted
        late = [client for client in affected if self._fires_too_late(client)]
        booked = self._book_bridges(late, set(evicted)) if late else _NO_BRIDGES
        if len(booked) < len(late):
            self._bridges.undo(journal_length)
            return False
        for client in affected:
            self.planned[client] = booked.get(client)
        return True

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

    def _needs_decision(self, client: Client) -> bool:
        told = client.decision
        return told is None or _has_moved(client, told) or told.window != client.window or client in self.planned

    def _pending_bridge(self, client: Client) -> Bridge | None:
        """The bridge that a client has yet to use, whether it was announced or only planned earlier in this round."""
        if client in self.planned:
            return self.planned[client]
        bridge = None if client.decision is None else client.decision.bridge
        return bridge if bridge is not None and bridge.slot >= self.start else None

    def _withdraw_bridges(self, clients: list[Client]) -> None:
        """Cancel the pending bridges of clients whose decisions are about to be replaced."""
        for client in clients:
            bridge = self._pending_bridge(client)
            if bridge is not None:
                self._bridges.cancel(bridge.channel, bridge.slot)

    def _evict_bridges(self, moved: list[Client]) -> list[Client]:
        """Cancel the bridges on which these clients' new leaves land, and return their owners, who need new ones."""
        evicted = []
        for client in moved:
            leaf = client.leaf
            for slot in self._bridges.hit_by(leaf.channel.number, leaf.period, leaf.offset):
                evicted.append(self._bridges.cancel(leaf.channel.number, slot))
        return evicted

    def _book_bridges(self, late: list[Client], evicted: set[Client]) -> dict[Client, Bridge]:
        """Book bridges for these clients, until one finds none. The one that is due soonest chooses first."""
        search = BridgeSearch(self._forest, self._bridges, self.start)
        booked: dict[Client, Bridge] = {}
        for client in sorted(late, key=self.due):
            assert client.decision is not None
            new_channel = client.leaf.channel.number
            bridge = search.find(new_channel, client.decision.channel, self.due(client), client in evicted)
            if bridge is None:
                bridge = self._bridge_to_keep(client)
            if bridge is None:
                break
            self._bridges.book(bridge, client)
            booked[client] = bridge
        return booked

    def _bridge_to_keep(self, client: Client) -> Bridge | None:
        """A client that stays where it is may keep its bridge if that is still idle, even above a lowered cap.

        This is why a looser window always succeeds.
        """
        bridge = self._pending_bridge(client)
        if bridge is None or client.decision is None or _has_moved(client, client.decision):
            return None
        channel = self._forest.channels.get(bridge.channel)
        has_placement = channel is not None and (not channel.free or channel.next_idle(bridge.slot) > bridge.slot)
        if has_placement or (bridge.channel, bridge.slot) in self._bridges.owners or bridge.slot > self.due(client):
            return None
        return bridge


def _has_moved(client: Client, told: Placing) -> bool:
    leaf = client.leaf
    return told.offset != leaf.offset or told.channel != leaf.channel.number or told.period != leaf.period
