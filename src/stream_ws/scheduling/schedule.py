"""A pool's schedule, and the round that changes it: first the policy, then the handover, then the decisions."""

from collections.abc import Iterable, Mapping

from stream_ws.scheduling.announcing import announce_placement, announce_release
from stream_ws.scheduling.bridges import Bridges
from stream_ws.scheduling.changes import Changes
from stream_ws.scheduling.figures import Tally
from stream_ws.scheduling.forest import Forest, Seat
from stream_ws.scheduling.handover import Handover
from stream_ws.scheduling.load import Load
from stream_ws.scheduling.moves import Moves
from stream_ws.scheduling.policies import PolicySettings, make_policy
from stream_ws.scheduling.rows import FORMAT_VERSION, Row
from stream_ws.scheduling.tree import Client, largest_first


class Schedule:
    """Who transmits where in one pool. `admit`, `resize` and `release` each play one round and return its changes.

    A round's decisions take effect in `slot + lead`, or where those of the round before did if that is later.
    """

    def __init__(
        self, name: str, policy: PolicySettings, memory: Mapping[str, float], tally: Tally, rows: Iterable[Row]
    ) -> None:
        """A new pool has no memory and no rows. A stored pool's rows may come in any order."""
        self.name = name
        self.tally = tally
        self.clients: dict[str, Client] = {}
        self.load = Load()
        self.bridges = Bridges()
        self.forest = Forest.rebuild(map(self._readmit, rows))
        self.bridges.commit(self.forest)
        self.policy = make_policy(policy, self.forest, self.load, memory)
        self.next_policy: PolicySettings | None = None  # If this is set, it takes over in the next round.

    def admit(self, client: Client, slot: int, lead: int) -> Changes:
        channel_slots = self._channel_slots_until(slot + lead)
        self.clients[client.name] = client
        self.load.add(client.window)
        return self._finish_round(self.policy.arrive(client), [], slot, lead, channel_slots)

    def resize(self, client: Client, window: int, slot: int, lead: int) -> Changes:
        channel_slots = self._channel_slots_until(slot + lead)
        self.load.remove(client.window)
        self.load.add(window)
        client.window = window
        return self._finish_round(self.policy.resize(client), [], slot, lead, channel_slots)

    def release(self, client: Client, slot: int, lead: int) -> Changes:
        channel_slots = self._channel_slots_until(slot + lead)
        del self.clients[client.name]
        self.load.remove(client.window)
        return self._finish_round(self.policy.depart(client), [client], slot, lead, channel_slots)

    def row(self, client: Client) -> Row:
        assert client.decision
        period = client.leaf.period
        is_power_of_two = period & (period - 1) == 0
        splits = () if is_power_of_two else client.leaf.splits()
        return Row(FORMAT_VERSION, client.decision, client.due, splits, client.earlier)

    def _readmit(self, row: Row) -> Seat:
        """Take back a stored client, and say where in the forest it belongs."""
        decision = row.decision
        client = Client(decision.client, decision.window)
        client.decision = decision
        client.due = row.due
        client.earlier = row.earlier
        self.clients[client.name] = client
        self.load.add(client.window)
        if decision.bridge is not None and decision.bridge.slot >= self.tally.from_slot:
            self.bridges.book(decision.bridge, client)
        splits = row.splits or (2,) * (decision.period.bit_length() - 1)
        return Seat(client, decision.channel, decision.offset, splits)

    def _channel_slots_until(self, start: int) -> int:
        """The channel-slots that the present layout uses from the latest round up to slot `start`."""
        since = self.tally.from_slot
        if start <= since:
            return 0
        return len(self.forest.channels) * (start - since) + self.bridges.spare_slots(since, start)

    def _finish_round(self, moves: Moves, leavers: list[Client], slot: int, lead: int, channel_slots: int) -> Changes:
        if self.next_policy is not None:
            moves.extend(self._change_policy(self.next_policy))
        tally = self.tally
        handover = Handover(self.forest, self.bridges, max(slot + lead, tally.from_slot))
        handover.cover(moves)
        tally.rounds += 1
        tally.slot = max(tally.slot, slot)
        tally.from_slot = handover.start
        tally.channel_slots += channel_slots
        changes = Changes()
        for client in leavers:
            changes.decisions.append(announce_release(self.name, tally, client))
        for client, bridge in handover.planned.items():
            client.due = handover.due(client)
            changes.decisions.append(announce_placement(self.name, tally, client, bridge))
            if client not in moves.origins:
                changes.rows.append(client.name)
        for client, (_, old_channel, _) in moves.origins.items():
            changes.rows.append(client.name)
            if self.bridges.owners:
                self.bridges.update_spare(old_channel, self.forest)
                self.bridges.update_spare(client.leaf.channel.number, self.forest)
        self.bridges.commit(self.forest)
        if self.clients:
            ratio = len(self.forest.channels) / self.load.ceiling()
            tally.end_busy_round(ratio, self.policy.settings.reallocation_cost, len(self.bridges.spare))
        return changes

    def _change_policy(self, settings: PolicySettings) -> Moves:
        self.next_policy = None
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
