"""The events of a wall-clock run whose place among the rounds is not known yet.

On the wall clock a worker's own tick ends a lease, and a log does not show where those ticks fell. So while the next
round is an expiry, an arrival that looks like a renewal may really have come after that expiry, and have a round of its
own further on. Such events are kept here, until a later event forces the rounds before its own to be accounted for.
"""

from collections import defaultdict, deque
from collections.abc import Callable
from typing import NamedTuple

from stream_ws.analysis.verify.rounds import Change


class PendingEvent(NamedTuple):
    place: int  # This counts the pending events, in the order of the log.
    what: str
    slot: int


class Pending:
    """`slack` is how many slots a renewal may be stamped before Kafka has it."""

    def __init__(self, cap: int | None, slack: int) -> None:
        self.loosest_cap = cap  # No round of this stretch can have been played under a higher one.
        self.leases_changed = False
        self.arrived: set[str] = set()
        self.lapses: dict[str, int] = {}  # For each client that renewed late, the first slot in which it had lapsed.
        self._slack = slack
        self._events: defaultdict[Change, deque[PendingEvent]] = defaultdict(deque)
        self._added = 0
        self._claimed_up_to = 0

    def add(self, change: Change, what: str, slot: int) -> None:
        self._added += 1
        self._events[change].append(PendingEvent(self._added, what, slot))

    def note_cap(self, cap: int | None) -> None:
        self.loosest_cap = None if cap is None or self.loosest_cap is None else max(cap, self.loosest_cap)

    def note_arrival(self, client: str, slot: int, lapse: int | None) -> None:
        """Without this arrival, the client's lease would have run out in slot `lapse`."""
        self.arrived.add(client)
        if lapse is not None and slot + self._slack >= lapse:
            self.lapses[client] = min(lapse, self.lapses.get(client, lapse))

    def cause_of(self, change: Change | None, is_too_old: Callable[[int], bool]) -> PendingEvent | None:
        """The earliest event that asked for this change, and that comes after all those that were claimed."""
        events = self._events.get(change) if change else None
        while events and (events[0].place <= self._claimed_up_to or is_too_old(events[0].slot)):
            events.popleft()
        return events[0] if events else None

    def claim(self, event: PendingEvent) -> None:
        self._claimed_up_to = event.place
