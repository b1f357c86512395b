"""A round under a cap, where the policy's first choice may not fit.

Each way of serving the event is tried in turn: the policy moves clients, and the handover looks for their bridges. If
the client is left without a leaf, or a bridge does not fit below the cap, the try is undone without trace.
"""

from typing import Final

from stream_ws.scheduling.handover import Handover
from stream_ws.scheduling.moves import Moves
from stream_ws.scheduling.policies.base import CappedPolicy, Position
from stream_ws.scheduling.tree import CAPACITY, Client, largest_first

# These bound the work that a round spends on draining, beyond the moves that succeed.
_DRAINED_CHANNELS: Final = 8  # The highest channels, whose clients are tried together.
_DRAINED_CLIENTS: Final = 64  # Of each such channel.
_FAILURES_WITH_REARRANGING: Final = 4  # After this many clients have found no room, nobody is rearranged for the rest.
_MOST_FAILURES: Final = 64


class CappedRound:
    """`moves` gathers the tries that succeeded."""

    def __init__(self, policy: CappedPolicy, handover: Handover) -> None:
        self.moves = Moves()
        self._policy = policy
        self._forest = policy.forest
        self.handover = handover
        self._memory = policy.memory()

    def admit(self, client: Client) -> bool:
        if not self._has_free_leaf(client.window):
            return self._make_room(client)
        return self._keep(self._policy.arrive(client), client) or self._place_alone(client) or self._make_room(client)

    def resize(self, client: Client) -> bool:
        is_below_cap = client.leaf.channel.number < self._forest.cap
        if is_below_cap and self._keep(self._policy.resize(client), client):
            return True
        if client.leaf.period <= client.window and self._keep(Moves(client), client):
            return True
        return self._place_alone(client) or self._make_room(client)

    def release(self, client: Client) -> None:
        if not self._keep(self._policy.depart(client), None):
            kept = self._keep(self._policy.remove(client), None)
            assert kept, "a departure that moves nobody needs no bridge"

    def drain(self) -> None:
        """Move the clients that are at or above the cap down, for as long as they find room."""
        failures = 0
        while self._forest.is_draining() and failures == 0:
            for client in self._highest_clients():
                moved = self._place_alone(client) or (failures < _FAILURES_WITH_REARRANGING and self._make_room(client))
                if not moved:
                    failures += 1
                if failures == _MOST_FAILURES:
                    return

    def _has_free_leaf(self, window: int) -> bool:
        periods = self._forest.periods
        return self._forest.can_open() or (len(periods) > 0 and periods[0] <= window)

    def _highest_clients(self) -> list[Client]:
        clients: list[Client] = []
        for number in self._forest.numbers.highest(_DRAINED_CHANNELS):
            if number >= self._forest.cap:
                clients += self._forest.channels[number].root.shallowest_clients(_DRAINED_CLIENTS)
        return sorted(clients, key=largest_first)

    def _place_alone(self, client: Client) -> bool:
        """Put the client on a free leaf, and move nobody else."""
        for position in self._policy.free_positions(client.window):
            for slot in self._slots_to_try(client, position):
                if self._keep(self._policy.place_at(client, position, slot), client):
                    return True
        return False

    def _slots_to_try(self, client: Client, position: Position) -> list[int]:
        """Slots of a free leaf, of which the client's placement is to include one.

        A client that has been transmitting should go on soon, so that it needs no bridge. A newcomer should start as
        late as it may, so that it lands on nobody else's bridge.
        """
        start = self.handover.start
        period = position.period
        first = start + (position.offset - start) % period
        if client.decision is not None:
            return [first, first + period]
        # These slots are just past, so a placement that includes one fires again a whole period later. A multiple of
        # every period is added to keep them from being negative.
        return [first - period + CAPACITY, first - 2 * period + CAPACITY]

    def _make_room(self, client: Client) -> bool:
        for branch in self._policy.branches_to_rearrange(client):
            if self._keep(self._policy.rearrange(client, branch, self.handover.start), client):
                return True
        return False

    def _keep(self, moves: Moves, served: Client | None) -> bool:
        """Keep the moves if they have placed the client that is `served` and their bridges fit, or else undo them."""
        if (served is None or served.is_placed) and self.handover.cover(moves):
            self.moves.extend(moves)
            self._memory = self._policy.memory()
            return True
        self._policy.undo(moves, self._memory)
        return False
