"""Who is present in each pool as a log goes by, and so in which slot an event is that states none.

`send` needs this to give such events the slots that `replay` would. It knows nothing of caps, leases and stays, so it
takes every arrival to be admitted, and a client to leave with its first departure.
"""

from collections import defaultdict

from stream_ws.processing.events import Event
from stream_ws.processing.settings import Limits


class Roster:
    def __init__(self, limits: Limits, slot_length: int) -> None:
        self._limits = limits
        self._max_jump = limits.max_jump // slot_length
        self._windows: defaultdict[str, dict[str, int]] = defaultdict(dict)  # The keys are pools, then clients.
        self._slots: dict[str, int] = {}

    def slot_of(self, event: Event) -> int:
        """An event that states no slot is in its pool's latest."""
        return self._slots.get(event.pool, 0) if event.slot is None else event.slot

    def is_round(self, event: Event) -> bool:
        """Whether the event moves its pool's clock, unless it is a jump. A tick does, though it is no true round."""
        present = self._windows.get(event.pool, {})
        window = present.get(event.client)
        if event.type == "arrival":
            return window != event.window if window else len(present) < self._limits.max_clients
        if event.type == "departure":
            return window is not None
        if event.type == "close":
            return bool(present)
        return event.type == "tick" and event.pool in self._slots

    def is_extra_pool(self, event: Event) -> bool:
        """Whether the event's pool is past the limit of a replay."""
        return event.pool not in self._slots and len(self._slots) >= self._limits.max_pools

    def is_jump(self, event: Event) -> bool:
        if event.type == "tick" or not self._windows.get(event.pool):
            return False
        return self.slot_of(event) - self._slots[event.pool] > self._max_jump

    def accept(self, event: Event) -> None:
        self._slots[event.pool] = max(self._slots.get(event.pool, 0), self.slot_of(event))
        if event.type == "arrival":
            self._windows[event.pool][event.client] = event.window
        elif event.type == "departure":
            del self._windows[event.pool][event.client]
        elif event.type == "close":
            self._windows.pop(event.pool, None)
