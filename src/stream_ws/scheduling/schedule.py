"""A pool's schedule, and the round that changes it: first the policy, then the handover, then the decisions."""

from collections.abc import Iterable

from stream_ws.scheduling.bridges import Bridges
from stream_ws.scheduling.capped import CappedRound
from stream_ws.scheduling.changes import Changes
from stream_ws.scheduling.client_rows import seat_of
from stream_ws.scheduling.decisions import Reason
from stream_ws.scheduling.forest import NO_CAP, Forest, Seat
from stream_ws.scheduling.handover import Handover
from stream_ws.scheduling.ledger import Ledger
from stream_ws.scheduling.load import Load
from stream_ws.scheduling.moves import Moves
from stream_ws.scheduling.policies import PolicySettings, make_policy
from stream_ws.scheduling.policies.base import CappedPolicy
from stream_ws.scheduling.rows import Header, Row
from stream_ws.scheduling.tally import Counts
from stream_ws.scheduling.tree import Client, largest_first


class Round:
    """A round that is being played, for an event in `slot`. Its decisions take effect in slot `start`."""

    __slots__ = ("channel_slots", "slot", "start")

    def __init__(self, slot: int, start: int, channel_slots: int) -> None:
        self.slot = slot
        self.start = start
        self.channel_slots = channel_slots  # What the layout before the round has used since the round before.


class Schedule:
    """Who transmits where in one pool. Each method that takes a slot and a lead plays one round, or none.

    A round's decisions take effect in `slot + lead`, or where those of the round before did if that is later.
    """

    def __init__(self, name: str, header: Header, rows: Iterable[Row]) -> None:
        """A stored pool's rows may come in any order."""
        self.ledger = Ledger(name, header.tally, header.counts or Counts())
        self.clients: dict[str, Client] = {}
        self.load = Load()
        self.bridges = Bridges()
        self.forest = Forest()
        is_leased = header.lease is not None
        for row in rows:
            self._readmit(seat_of(row, is_leased))
        self.forest.index_restored()
        self.bridges.commit(self.forest)
        if header.max_channels is not None:
            self.forest.set_cap(header.max_channels)
        self.policy = make_policy(header.policy, self.forest, self.load, header.memory)
        self.next_policy: PolicySettings | None = None  # If this is set, it takes over in the next round.
        # The windows for which there was no room in the round that would have started in `_no_room_start`. Trying
        # them again would end alike, so this only saves time and need not be stored.
        self._no_room_windows: set[int] = set()
        self._no_room_start = -1

    def admit(self, client: Client, slot: int, lead: int) -> Changes | None:
        """Returns None, and leaves no trace, if the cap leaves no room."""
        current = self._begin_round(slot, lead)
        self.load.add(client.window)
        if self.forest.cap != NO_CAP:
            return self._admit_under_cap(client, current)
        self.clients[client.name] = client
        moves = self.policy.arrive(client)
        if not self._affects_nobody_else(client, moves, current):
            return self._hand_over(current, moves, None, None)
        self.ledger.open_round(slot, current.start, current.channel_slots)
        client.due = current.start + client.window - 1
        changes = Changes([self.ledger.announce_placement(client, None)], [client.name])
        self._end_round()
        return changes

    def resize(self, client: Client, window: int, slot: int, lead: int) -> Changes | None:
        """Returns None, and leaves the old window, if the cap leaves no room."""
        current = self._begin_round(slot, lead)
        old_window = client.window
        self._set_window(client, window)
        if self.forest.cap == NO_CAP:
            return self._hand_over(current, self.policy.resize(client), None, None)
        capped = self._capped_round(current)
        if not capped.resize(client):
            self._set_window(client, old_window)
            return None
        return self._finish_under_cap(current, capped, None, None)

    def release(self, client: Client, slot: int, lead: int, reason: Reason | None) -> Changes:
        current = self._begin_round(slot, lead)
        del self.clients[client.name]
        self.load.remove(client.window)
        if self.forest.cap != NO_CAP:
            capped = self._capped_round(current)
            capped.release(client)
            return self._finish_under_cap(current, capped, client, reason)
        moves = self.policy.depart(client)
        if not self._affects_nobody_else(client, moves, current):
            return self._hand_over(current, moves, client, reason)
        self.ledger.open_round(slot, current.start, current.channel_slots)
        changes = self.ledger.announce_release(client, reason)
        self._end_round()
        return changes

    def release_everyone(self, slot: int, lead: int) -> Changes:
        """The last round of a pool that is closed. The schedule must not be used afterwards."""
        current = self._begin_round(slot, lead)
        self.ledger.open_round(slot, current.start, current.channel_slots)
        changes = Changes([], [])
        for name in sorted(self.clients):
            changes.extend(self.ledger.announce_release(self.clients[name], "closed"))
        return changes

    def reconfigure(self, policy: PolicySettings, cap: int, slot: int, lead: int) -> Changes:
        """Change the policy or the cap, and drain what a lowered cap can. It is a round only if it moves someone."""
        current = self._begin_round(slot, lead)
        self._no_room_windows.clear()
        self.next_policy = None if policy == self.policy.settings else policy
        if cap != self.forest.cap:
            self.forest.set_cap(cap)
            self.policy.recall(self.policy.memory())  # This makes the policy index the channels below the new cap.
        if cap == NO_CAP:
            moves = self._change_policy()
            handover = Handover(self.forest, self.bridges, current.start)
            handover.cover(moves)
        else:
            capped = self._capped_round(current)
            capped.drain()
            moves = capped.moves
            handover = capped.handover
        if handover.planned:
            return self._announce(current, handover, moves, None, None)
        self.bridges.undo(0)  # The handover has forgotten the bridges before its start, but that time has not come.
        return Changes([], [client.name for client in moves.origins])

    def _readmit(self, seat: Seat) -> None:
        client = seat.client
        self.forest.restore(seat)
        self.clients[client.name] = client
        self.load.add(client.window)
        bridge = None if client.decision is None else client.decision.bridge
        if bridge is not None and bridge.slot >= self.ledger.from_slot:
            self.bridges.book(bridge, client)

    def _set_window(self, client: Client, window: int) -> None:
        self.load.remove(client.window)
        self.load.add(window)
        client.window = window

    def _begin_round(self, slot: int, lead: int) -> Round:
        """This changes nothing, so a round that is refused can simply be dropped."""
        since = self.ledger.from_slot
        start = slot + lead
        if start <= since:
            return Round(slot, since, 0)
        channel_slots = len(self.forest.channels) * (start - since)
        if self.bridges.spare:
            channel_slots += self.bridges.spare_slots(since, start)
        return Round(slot, start, channel_slots)

    def _affects_nobody_else(self, client: Client, moves: Moves, current: Round) -> bool:
        """Most clients come or go without moving anyone or touching a bridge, and so need no handover."""
        if len(moves.origins) > 1 or self.next_policy is not None:
            return False
        if not self.bridges.owners:
            return True
        self.bridges.expire(current.start)
        has_had_bridge = client.decision is not None and client.decision.bridge is not None
        return not has_had_bridge and client.leaf.channel.number not in self.bridges.slots

    def _hand_over(self, current: Round, moves: Moves, leaver: Client | None, reason: Reason | None) -> Changes:
        """Finish a round without a cap, where every bridge fits."""
        if self.next_policy is not None:
            moves.extend(self._change_policy())
        handover = Handover(self.forest, self.bridges, current.start)
        handover.cover(moves)
        return self._announce(current, handover, moves, leaver, reason)

    def _admit_under_cap(self, client: Client, current: Round) -> Changes | None:
        if self._no_room_start != current.start:
            self._no_room_start = current.start
            self._no_room_windows.clear()
        is_overloaded = self.load.ceiling() > self.forest.cap
        if not (is_overloaded or self.forest.is_draining() or client.window in self._no_room_windows):
            capped = self._capped_round(current)
            if capped.admit(client):
                self.clients[client.name] = client
                return self._finish_under_cap(current, capped, None, None)
            self._no_room_windows.add(client.window)
        self.load.remove(client.window)
        return None

    def _capped_round(self, current: Round) -> CappedRound:
        if self.next_policy is not None:
            # Placing everyone again could need bridges that do not fit, so under a cap a new policy keeps the layout.
            self.policy = make_policy(self.next_policy, self.forest, self.load, self.policy.memory())
            self.next_policy = None
        assert isinstance(self.policy, CappedPolicy)
        return CappedRound(self.policy, Handover(self.forest, self.bridges, current.start))

    def _finish_under_cap(
        self, current: Round, capped: CappedRound, leaver: Client | None, reason: Reason | None
    ) -> Changes:
        capped.drain()
        self._no_room_windows.clear()
        return self._announce(current, capped.handover, capped.moves, leaver, reason)

    def _announce(
        self, current: Round, handover: Handover, moves: Moves, leaver: Client | None, reason: Reason | None
    ) -> Changes:
        """Make the round final, and turn what the handover has planned into decisions."""
        ledger = self.ledger
        ledger.open_round(current.slot, current.start, current.channel_slots)
        changes = Changes([], []) if leaver is None else ledger.announce_release(leaver, reason)
        for client, bridge in handover.planned.items():
            client.due = handover.due(client)
            changes.decisions.append(ledger.announce_placement(client, bridge))
            if client not in moves.origins:
                changes.rows.append(client.name)
        for client, (_, old_channel, _) in moves.origins.items():
            if client is not leaver:
                changes.rows.append(client.name)
            if self.bridges.owners:
                self.bridges.update_spare(old_channel, self.forest)
                self.bridges.update_spare(client.leaf.channel.number, self.forest)
        self._end_round()
        return changes

    def _end_round(self) -> None:
        if self.bridges.journal:
            self.bridges.commit(self.forest)
        if self.clients:
            ratio = len(self.forest.channels) / self.load.ceiling()
            self.ledger.count_busy_round(ratio, self.policy.reallocation_cost, len(self.bridges.spare))

    def _change_policy(self) -> Moves:
        settings = self.next_policy
        self.next_policy = None
        if settings is None:
            return Moves()
        if self.policy.shares_layout_with(settings):
            self.policy = make_policy(settings, self.forest, self.load, self.policy.memory())
            return self.policy.take_over()
        # The new policy cannot work on this layout, so everyone arrives again in an empty forest.
        self.forest.clear()
        self.load = Load()
        self.policy = make_policy(settings, self.forest, self.load, {})
        moves = Moves()
        for client in sorted(self.clients.values(), key=largest_first):
            self.load.add(client.window)
            moves.extend(self.policy.arrive(client))
        return moves
