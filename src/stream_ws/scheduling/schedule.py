"""A pool's schedule, and the round that changes it: first the policy, then the handover, then the decisions."""

from collections.abc import Iterable

from stream_ws.scheduling.announcing import announce_placement, announce_release, last_decisions
from stream_ws.scheduling.bridges import Bridges
from stream_ws.scheduling.capped import CappedRound
from stream_ws.scheduling.changes import Changes
from stream_ws.scheduling.decisions import Reason
from stream_ws.scheduling.forest import NO_CAP, Forest, Seat
from stream_ws.scheduling.handover import Handover
from stream_ws.scheduling.load import Load
from stream_ws.scheduling.moves import Moves
from stream_ws.scheduling.policies import PolicySettings, make_policy
from stream_ws.scheduling.policies.base import CappedPolicy
from stream_ws.scheduling.rows import FORMAT_VERSION, Header, Row
from stream_ws.scheduling.tally import Counts
from stream_ws.scheduling.tree import Client, Lease, largest_first


class Round:
    """A round that is being played. Its decisions take effect in `slot + lead`, or where the last ones did if later."""

    __slots__ = ("channel_slots", "handover", "leavers", "reason", "slot")

    def __init__(self, slot: int, handover: Handover, channel_slots: int) -> None:
        self.slot = slot
        self.handover = handover
        self.channel_slots = channel_slots  # What the layout before the round has used since the round before.
        self.leavers: list[Client] = []
        self.reason: Reason | None = None


class Schedule:
    """Who transmits where in one pool. Each method that takes a slot and a lead plays one round, or none."""

    def __init__(self, name: str, header: Header, rows: Iterable[Row]) -> None:
        """The schedule takes the header's tally and counts as its own. A stored pool's rows may come in any order."""
        self.name = name
        self.tally = header.tally
        self.counts = header.counts or Counts()
        self.clients: dict[str, Client] = {}
        self.load = Load()
        self.bridges = Bridges()
        self._is_leased = header.lease is not None
        self.forest = Forest.rebuild(map(self._readmit, rows))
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
        if self.forest.cap == NO_CAP:
            self.clients[client.name] = client
            return self._finish_without_cap(current, self.policy.arrive(client))
        if self._no_room_start != current.handover.start:
            self._no_room_start = current.handover.start
            self._no_room_windows.clear()
        capped = self._capped_round(current)
        is_hopeless = self.forest.is_draining() or client.window in self._no_room_windows or self._is_overloaded()
        if is_hopeless or not capped.admit(client):
            self._no_room_windows.add(client.window)
            self.load.remove(client.window)
            return None
        self.clients[client.name] = client
        return self._finish_under_cap(current, capped)

    def resize(self, client: Client, window: int, slot: int, lead: int) -> Changes | None:
        """Returns None, and leaves the old window, if the cap leaves no room."""
        current = self._begin_round(slot, lead)
        old_window = client.window
        self._set_window(client, window)
        if self.forest.cap == NO_CAP:
            return self._finish_without_cap(current, self.policy.resize(client))
        capped = self._capped_round(current)
        if not capped.resize(client):
            self._set_window(client, old_window)
            return None
        return self._finish_under_cap(current, capped)

    def release(self, client: Client, slot: int, lead: int, reason: Reason | None) -> Changes:
        current = self._begin_round(slot, lead)
        current.leavers.append(client)
        current.reason = reason
        del self.clients[client.name]
        self.load.remove(client.window)
        if self.forest.cap == NO_CAP:
            return self._finish_without_cap(current, self.policy.depart(client))
        capped = self._capped_round(current)
        capped.release(client)
        return self._finish_under_cap(current, capped)

    def release_everyone(self, slot: int, lead: int) -> Changes:
        """The last round of a pool that is closed. The schedule must not be used afterwards."""
        current = self._begin_round(slot, lead)
        current.leavers = [self.clients[name] for name in sorted(self.clients)]
        current.reason = "closed"
        self.clients.clear()
        changes = self._finish_round(current, Moves())
        changes.rows = [client.name for client in current.leavers]
        return changes

    def reconfigure(self, policy: PolicySettings, cap: int, slot: int, lead: int) -> Changes:
        """Change the policy or the cap, and drain what a lowered cap can. It is a round only if it moves someone."""
        current = self._begin_round(slot, lead)
        self._no_room_windows.clear()
        self.next_policy = None if policy == self.policy.settings else policy
        if cap != self.forest.cap:
            self.forest.set_cap(cap)
            self.policy.recall(self.policy.memory())
        if cap == NO_CAP:
            moves = self._change_policy()
            current.handover.cover(moves)
        else:
            capped = self._capped_round(current)
            capped.drain()
            moves = capped.moves
        if current.handover.planned:
            return self._finish_round(current, moves)
        self.bridges.undo(0)  # The handover has forgotten the bridges before its start, but that time has not come.
        changes = Changes()
        changes.header_changed = True
        changes.rows = [client.name for client in moves.origins]
        return changes

    def row(self, client: Client) -> Row:
        assert client.decision is not None
        period = client.leaf.period
        is_power_of_two = period & (period - 1) == 0
        splits = () if is_power_of_two else client.leaf.splits()
        lease = client.lease
        heard = 0 if lease is None else lease.heard
        own_lease = 0 if lease is None else lease.own_length
        return Row(FORMAT_VERSION, client.decision, client.due, splits, client.earlier, client.stay, heard, own_lease)

    def _readmit(self, row: Row) -> Seat:
        """Take back a stored client, and say where in the forest it belongs."""
        decision = row.decision
        client = Client(decision.client, decision.window)
        client.decision = decision
        client.due = row.due
        client.earlier = row.earlier
        client.stay = row.stay
        if self._is_leased:
            client.lease = Lease(row.heard, row.lease)
        self.clients[client.name] = client
        self.load.add(client.window)
        if decision.bridge is not None and decision.bridge.slot >= self.tally.from_slot:
            self.bridges.book(decision.bridge, client)
        splits = row.splits or (2,) * (decision.period.bit_length() - 1)
        return Seat(client, decision.channel, decision.offset, splits)

    def _set_window(self, client: Client, window: int) -> None:
        self.load.remove(client.window)
        self.load.add(window)
        client.window = window

    def _is_overloaded(self) -> bool:
        return self.load.ceiling() > self.forest.cap

    def _begin_round(self, slot: int, lead: int) -> Round:
        """This changes nothing, so a round that is refused can simply be dropped."""
        since: int = self.tally.from_slot
        start = max(slot + lead, since)
        channel_slots = 0
        if start > since:
            channel_slots = len(self.forest.channels) * (start - since) + self.bridges.spare_slots(since, start)
        return Round(slot, Handover(self.forest, self.bridges, start), channel_slots)

    def _capped_round(self, current: Round) -> CappedRound:
        if self.next_policy is not None:
            # Placing everyone again could need bridges that do not fit, so under a cap a new policy keeps the layout.
            self.policy = make_policy(self.next_policy, self.forest, self.load, self.policy.memory())
            self.next_policy = None
        assert isinstance(self.policy, CappedPolicy)
        return CappedRound(self.policy, current.handover)

    def _finish_under_cap(self, current: Round, capped: CappedRound) -> Changes:
        capped.drain()
        self._no_room_windows.clear()
        return self._finish_round(current, capped.moves)

    def _finish_without_cap(self, current: Round, moves: Moves) -> Changes:
        if self.next_policy is not None:
            moves.extend(self._change_policy())
        current.handover.cover(moves)
        return self._finish_round(current, moves)

    def _finish_round(self, current: Round, moves: Moves) -> Changes:
        """Make the round final: announce what the handover has planned, and count it."""
        handover = current.handover
        tally = self.tally
        tally.rounds += 1
        tally.slot = max(tally.slot, current.slot)
        tally.from_slot = handover.start
        tally.channel_slots += current.channel_slots
        changes = Changes()
        changes.header_changed = True
        for client in current.leavers:
            release = announce_release(self.name, tally, client, current.reason)
            changes.decisions.append(release)
            if handover.start > tally.slot:
                changes.farewells.append((*last_decisions(client, tally), release))
        peak_channels = self.forest.numbers.end
        for client, bridge in handover.planned.items():
            client.due = handover.due(client)
            changes.decisions.append(announce_placement(self.name, tally, client, bridge))
            if client not in moves.origins:
                changes.rows.append(client.name)
            if bridge is not None:
                peak_channels = max(peak_channels, bridge.channel + 1)
        if peak_channels > self.counts.peak_channels:
            self.counts.peak_channels = peak_channels
        for client, (_, old_channel, _) in moves.origins.items():
            changes.rows.append(client.name)
            if self.bridges.owners:
                self.bridges.update_spare(old_channel, self.forest)
                self.bridges.update_spare(client.leaf.channel.number, self.forest)
        self.bridges.commit(self.forest)
        if self.clients:
            self._count_busy_round()
        return changes

    def _count_busy_round(self) -> None:
        tally = self.tally
        ratio = len(self.forest.channels) / self.load.ceiling()
        rounds = tally.rounds - self.counts.rounds_before
        tally.busy_rounds += 1
        tally.ratio_sum += ratio
        tally.objective_sum += self.policy.settings.reallocation_cost * tally.reallocations / rounds + ratio
        tally.bridge_channels_sum += len(self.bridges.spare)
        if ratio > tally.peak_ratio:
            tally.peak_ratio = ratio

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
