"""Which channels of a pool are in use, for the two questions that a cap raises."""

from collections import Counter, defaultdict

from stream_ws.analysis.verify.rounds import Round
from stream_ws.scheduling.decisions import Assignment


class Channels:
    def __init__(self) -> None:
        self._placements: dict[str, Assignment] = {}
        self._clients_on: Counter[int] = Counter()
        self._bridges_on: defaultdict[int, dict[str, int]] = defaultdict(dict)  # The slot of each owner's bridge.

    def apply(self, taken: Round) -> None:
        for client, decision in taken.decisions.items():
            old = self._placements.pop(client, None)
            if old:
                self._clients_on[old.channel] -= 1
                if not self._clients_on[old.channel]:
                    del self._clients_on[old.channel]
                if old.bridge:
                    del self._bridges_on[old.bridge.channel][client]
            if isinstance(decision, Assignment):
                self._placements[client] = decision
                self._clients_on[decision.channel] += 1
                if decision.bridge:
                    self._bridges_on[decision.bridge.channel][client] = decision.bridge.slot

    def breach(self, candidate: Round, cap: int | None) -> str | None:
        """How the round passes the cap, if it does. What was there before the cap was lowered may stay."""
        if cap is None:
            return None
        for client, new in candidate.decisions.items():
            if not isinstance(new, Assignment):
                continue
            old = self._placements.get(client)
            stays_put = old and (old.channel, old.period, old.offset) == (new.channel, new.period, new.offset)
            if new.channel >= cap and not stays_put:
                return f"seq {new.seq} places {client!r} on channel {new.channel}, under a cap of {cap}"
            keeps_bridge = old and old.bridge == new.bridge
            if new.bridge and new.bridge.channel >= cap and not keeps_bridge:
                return f"seq {new.seq} gives {client!r} a bridge on channel {new.bridge.channel}, under a cap of {cap}"
        return None

    def free_channel(self, cap: int, slot: int) -> int | None:
        """A channel below the cap with no placement, and no bridge from `slot` on.

        While a lowered cap is draining there is none, since such room is kept for the clients above the cap.
        """
        if len(self._clients_on) >= cap or max(self._clients_on, default=0) >= cap:
            return None
        for channel in range(cap):
            if channel not in self._clients_on and max(self._bridges_on[channel].values(), default=-1) < slot:
                return channel
        return None
