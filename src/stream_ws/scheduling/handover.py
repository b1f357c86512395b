"""Turns a policy's moves into decisions under which no window is missed.

A policy moves clients without regard to phase, so a client's first slot at its new place may come too late. Such a
client gets a bridge: one extra transmission between the move and its due slot. Any slot in that span will do, because
the new placement fires within one period of the move.
"""

from collections.abc import Iterable
from operator import attrgetter

from stream_ws.scheduling.bridge_search import BridgeSearch
from stream_ws.scheduling.bridges import Bridges
from stream_ws.scheduling.decisions import Allocation, Bridge, Decision, Placing, Reallocation, Release, Retime
from stream_ws.scheduling.figures import Tally
from stream_ws.scheduling.forest import Forest
from stream_ws.scheduling.tree import Client

_MOST_EARLIER = 16  # keeps a row small, however often its client changes within one lead
_by_due = attrgetter("due")


class Handover:
    """Numbers a pool's decisions and keeps its clients' due slots and bridges. It writes both into `tally`."""

    def __init__(self, pool: str, tally: Tally) -> None:
        self.bridges = Bridges()
        self._pool = pool
        self._tally = tally

    def restore(self, clients: Iterable[Client], forest: Forest) -> None:
        for client in clients:
            if client.decision and (bridge := client.decision.bridge) and bridge.slot >= self._tally.from_slot:
                self.bridges.book(bridge, client, forest)

    def release(self, client: Client, forest: Forest) -> Release:
        old, tally = client.decision, self._tally
        assert old
        if self.bridges.owners:
            self._withdraw(old, forest)
        tally.seq += 1
        return Release(self._pool, tally.seq, tally.rounds, client.name, old.channel, tally.from_slot)

    def announce(self, forest: Forest) -> list[Decision]:
        """One decision for each client whose placement, window or bridge this round has changed."""
        start = self._tally.from_slot
        changed, late = [], []
        for client in forest.touched.values():
            old, leaf = client.decision, client.leaf
            if (
                old is None
                or old.offset != leaf.offset
                or old.channel != leaf.channel.number
                or old.period != leaf.period
                or old.window != client.window
            ):
                changed.append(client)
        evicted = self._clear_bridges(changed, forest) if self.bridges.owners else ()
        changed += evicted
        for client in changed:
            due = start + client.window - 1
            if old := client.decision:
                due = min(due, _due(old, client.due, start))
                if start + (client.leaf.offset - start) % client.leaf.period > due:
                    late.append(client)
            client.due = due
        if not late and len(changed) == 1:  # most rounds
            return [self._decide(changed[0], None)]
        bridges = self._bridge(late, set(evicted), forest) if late else {}
        return [self._decide(client, bridges.get(client)) for client in changed]

    def _clear_bridges(self, moved: list[Client], forest: Forest) -> list[Client]:
        """Cancel the bridges of moved clients and those on which they land. Returns the owners of the latter."""
        for client in moved:
            if client.decision:
                self._withdraw(client.decision, forest)
        evicted = []
        for client in moved:
            if client.leaf.channel.number in self.bridges.slots:
                evicted += self.bridges.evict(client.leaf)
        for client in evicted:
            forest.touched[client.name] = client
        return evicted

    def _withdraw(self, old: Placing, forest: Forest) -> None:
        if old.bridge and old.bridge.slot >= self._tally.from_slot:
            self.bridges.cancel(old.bridge.channel, old.bridge.slot)
        if old.channel not in forest.channels:
            self.bridges.recount(old.channel, forest)

    def _bridge(self, late: list[Client], evicted: set[Client], forest: Forest) -> dict[Client, Bridge]:
        """The most urgent choose first."""
        search, found = BridgeSearch(forest, self.bridges, self._tally.from_slot), {}
        for client in sorted(late, key=_by_due):
            assert client.decision
            found[client] = search.find(
                client.leaf.channel.number, client.decision.channel, client.due, client in evicted
            )
            self.bridges.book(found[client], client, forest)
        self._tally.bridges += len(late)
        return found

    def _decide(self, client: Client, bridge: Bridge | None) -> Placing:
        old, leaf, tally = client.decision, client.leaf, self._tally
        channel = leaf.channel.number
        kind: type[Placing]
        if old is None:
            kind, previous = Allocation, None
        else:
            previous = old.channel
            if old.from_slot < tally.from_slot:  # else it never came into force
                client.earlier = (*client.earlier, old)[-_MOST_EARLIER:] if old.from_slot > tally.slot else (old,)
            while len(client.earlier) > 1 and client.earlier[1].from_slot <= tally.slot:
                client.earlier = client.earlier[1:]
            if previous == channel:
                kind = Retime
                tally.retimes += 1
            else:
                kind = Reallocation
                tally.reallocations += 1
        tally.seq += 1
        client.decision = decision = kind(
            self._pool,
            tally.seq,
            tally.rounds,
            client.name,
            client.window,
            channel,
            previous,
            leaf.period,
            leaf.offset,
            tally.from_slot,
            bridge,
        )
        return decision


def _due(decision: Placing, first_due: int, slot: int) -> int:
    """The slot by which a client must next transmit, if `decision` ends at `slot`."""
    last = slot - 1 - (slot - 1 - decision.offset) % decision.period
    if last >= decision.from_slot:
        return last + decision.window
    if decision.bridge and decision.bridge.slot < slot:
        return decision.bridge.slot + decision.window
    return first_due
