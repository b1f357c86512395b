"""Who is present in each pool as a log goes by, and so which events are rounds.

This restates the rules of admission without the scheduler, for `send` and for `verify`, which must not trust it.
"""

from collections import defaultdict

from stream_ws.processing.events import Event
from stream_ws.processing.settings import Limits


class Roster:
    def __init__(self, limits: Limits, slot_length: int) -> None:
        self._limits = limits
        self._max_jump = limits.max_jump // slot_length
        self._windows: defaultdict[str, dict[str, int]] = defaultdict(dict)  # by pool and client
        self._slots: dict[str, int] = {}

    def slot_of(self, event: Event) -> int:
        """An event that states no slot is in its pool's last."""
        return self._slots.get(event.pool, 0) if event.slot is None else event.slot

    def is_round(self, event: Event) -> bool:
        """On the wall clock. On the event clock it must also not be a jump."""
        windows = self._windows.get(event.pool, {})
        if event.client in windows:
            return windows[event.client] != event.window
        return event.type == "arrival" and len(windows) < self._limits.max_clients

    def is_extra_pool(self, event: Event) -> bool:
        """Past the limit of a replay. A worker has that limit for each partition, and so may accept it."""
        return event.pool not in self._slots and len(self._slots) >= self._limits.max_pools

    def is_jump(self, event: Event) -> bool:
        return bool(self._windows.get(event.pool)) and self.slot_of(event) - self._slots[event.pool] > self._max_jump

    def accept(self, event: Event) -> None:
        self._slots[event.pool] = max(self._slots.get(event.pool, 0), self.slot_of(event))
        if event.type == "arrival":
            self._windows[event.pool][event.client] = event.window
        else:
            del self._windows[event.pool][event.client]
