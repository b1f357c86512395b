"""No missed window.

A client's *due* slot is the last in which it may transmit next. A placement whose period fits the window keeps every
later due slot by itself, so only its first transmissions need checking, and the due slot that it leaves when it ends.
"""

from collections.abc import Callable
from math import inf

from stream_ws.scheduling.decisions import Assignment


class Windows:
    """Give it one pool's placements in order of `from_slot`."""

    def __init__(self, report: Callable[[str], None]) -> None:
        self._report = report
        self._current: dict[str, tuple[Assignment, float]] = {}  # Each placement comes with its first due slot.

    def begin(self, placed: Assignment) -> None:
        inherited = self.end(placed.client, placed.from_slot)
        due = min(inherited, placed.from_slot + placed.window - 1)
        self._current[placed.client] = placed, due

    def end(self, client: str, end: float) -> float:
        """Check the client's placement up to slot `end`. Returns its due slot at that point."""
        if client not in self._current:
            return inf
        placed, due = self._current.pop(client)
        for slot in _first_transmissions(placed, end):
            if slot > due:
                break
            due = slot + placed.window
        else:
            due = _due_at_end(placed, end, due)
        if due < end:
            self._report(
                f"{client!r} (seq {placed.seq}, window {placed.window}) must transmit by slot {due} and does not"
            )
            return inf
        return due

    def finish(self) -> None:
        for client in list(self._current):
            self.end(client, inf)


def _first_regular(placed: Assignment) -> int:
    return placed.from_slot + (placed.offset - placed.from_slot) % placed.period


def _first_transmissions(placed: Assignment, end: float) -> list[int]:
    """The first regular transmission, after the bridge if that comes sooner. None is at or past `end`."""
    first = _first_regular(placed)
    slots = [placed.bridge.slot, first] if placed.bridge and placed.bridge.slot < first else [first]
    return [slot for slot in slots if slot < end]


def _due_at_end(placed: Assignment, end: float, due: float) -> float:
    """The due slot at `end`, given that the transmissions up to the first regular one were in time."""
    first = _first_regular(placed)
    if first >= end or placed.period > placed.window:
        return due
    if end == inf:
        return inf
    last = first + (int(end) - 1 - first) // placed.period * placed.period
    if placed.bridge and last < placed.bridge.slot < end:
        last = placed.bridge.slot
    return last + placed.window
