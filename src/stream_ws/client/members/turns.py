"""A client's turns: each transmission is given once, during its slot, and those that were not asked for are counted."""

import time
from dataclasses import dataclass
from itertools import islice

from stream_ws.client.notices import Missed
from stream_ws.client.timetable import Timetable
from stream_ws.processing.times import SECOND

# Counting stops here, so that a process which slept through millions of tiny slots wakes quickly.
_MOST_COUNTED = 100_000


@dataclass(frozen=True, slots=True)
class Turn:
    """Transmit now, on `channel`. The times are Unix seconds. `missed` counts the turns lost since the previous one."""

    slot: int
    channel: int
    starts_at: float
    ends_at: float
    missed: int = 0

    @property
    def seconds_left(self) -> float:
        return self.ends_at - time.time()


class Turns:
    """Walks through one client's transmissions, from `first_slot` on. Each `now` is Unix time in nanoseconds."""

    def __init__(self, timetable: Timetable, client: str, slot_length: int, first_slot: int) -> None:
        self.end_slot: int | None = None  # Set this, and no turn is given from that slot on.
        self._timetable = timetable
        self._client = client
        self._slot_length = slot_length
        self._next_slot = first_slot  # Every turn before this slot has been given or counted as missed.
        self._missed = 0  # This counts since the latest turn that was given.
        self._unreported: Missed | None = None

    def count_missed(self, now: int) -> None:
        """Call this before the timetable forgets the slots that have passed."""
        present = now // self._slot_length
        if present <= self._next_slot:
            return
        passed = self._timetable.transmissions(self._client, self._next_slot, present)
        for transmission in islice(passed, _MOST_COUNTED):
            turns, first_slot = self._unreported or Missed(0, transmission.slot)
            self._unreported = Missed(turns + 1, first_slot)
            self._missed += 1
        self._next_slot = present

    def seconds_until_next(self, now: int) -> float | None:
        """Zero or less if a turn is due. None if the timetable holds no further turn."""
        self.count_missed(now)
        upcoming = self._timetable.next_transmission(self._client, self._next_slot)
        if upcoming is None or (self.end_slot is not None and upcoming.slot >= self.end_slot):
            return None
        return (upcoming.slot * self._slot_length - now) / SECOND

    def unreported_misses(self) -> Missed | None:
        missed, self._unreported = self._unreported, None
        return missed

    def take(self) -> Turn:
        """The turn that `seconds_until_next` found due."""
        due = self._timetable.next_transmission(self._client, self._next_slot)
        assert due
        starts_at = due.slot * self._slot_length / SECOND
        ends_at = (due.slot + 1) * self._slot_length / SECOND
        turn = Turn(due.slot, due.channel, starts_at, ends_at, self._missed)
        self._next_slot = due.slot + 1
        self._missed = 0
        return turn
