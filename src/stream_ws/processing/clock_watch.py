"""Noticing a wrong clock among a pool's producers.

On the event clock a pool's time never goes back. So one event that is stamped too late makes every later client wait
for it, and one that is stamped too early makes every later event look like a leap. Neither can be told from a true time
when it comes. This remembers which event last made the pool's time jump, to name it when the trouble shows.
"""

from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from stream_ws.processing.events import Event
from stream_ws.processing.times import DAY, SECOND
from stream_ws.scheduling.limits import brief

_TOLERANCE = 60 * SECOND  # Events are often a little out of order, and that is worth no warning.
_UNITS = (("years", 365 * DAY), ("days", DAY), ("hours", 3600 * SECOND), ("minutes", 60 * SECOND), ("seconds", SECOND))


class _Jump(NamedTuple):
    event: Event
    origin: int | None
    before: int  # The pool's slot before the event.
    after: int


class ClockWatch:
    """`origin_name` says what the numbers that locate events are, such as "line" or "offset"."""

    def __init__(self, slot_length: int, origin_name: str) -> None:
        self.origin_name = origin_name
        self.tolerance = max(_TOLERANCE // slot_length, 1)  # In slots.
        self._slot_length = slot_length
        self._jumps: dict[str, _Jump] = {}
        self._warned: set[str] = set()  # The pools whose latest jump has been reported.

    def note_jump(self, event: Event, origin: int | None, before: int, after: int) -> None:
        self._jumps[event.pool] = _Jump(event, origin, before, after)
        self._warned.discard(event.pool)

    def forget(self, pool: str) -> None:
        self._jumps.pop(pool, None)
        self._warned.discard(pool)

    def behind(self, event: Event, origin: int | None, slot: int, pool_slot: int, effect: str) -> str | None:
        """The warning for an event in `slot`, long before `pool_slot`, unless this jump of the clock has had one.

        `effect` says what happens to such events, with `{}` in place of the difference in time.
        """
        if event.pool in self._warned:
            return None
        self._warned.add(event.pool)
        jump = self._jumps.get(event.pool)
        if jump is None or jump.after <= slot:
            cause = f"its clock already stands at {self._moment(pool_slot)}"
        elif jump.before == 0:
            cause = f"{self._name(jump.event, jump.origin)} set its clock to {self._moment(jump.after)}"
        else:
            cause = (
                f"{self._name(jump.event, jump.origin)} moved its clock {self._span(jump.after - jump.before)} ahead, "
                f"to {self._moment(jump.after)}"
            )
        return (
            f"pool {brief(event.pool)}: {cause}, so {self._name(event, origin)} and others of its time "
            f"{effect.format(self._span(pool_slot - slot))}. A pool's clock cannot go back. If that time is wrong, "
            "correct or remove the event in a log, or move a live pool's clients to a new pool name; "
            "a lower --max-jump refuses such events. If the events are merely out of order, sort them by time"
        )

    def too_far(self, event: Event, slot: int, pool_slot: int, limit: str) -> str:
        """The reason for refusing an event in `slot`, which is more than `limit` past the pool's."""
        jump = self._jumps.get(event.pool)
        setter = "an earlier event" if jump is None else self._name(jump.event, jump.origin)
        set_to = pool_slot if jump is None else jump.after
        return (
            f"slot {slot} jumps too far past the pool's slot {pool_slot}, by {self._span(slot - pool_slot)}; the limit "
            f"is {limit} (--max-jump). The pool's clock was set to {self._moment(set_to)} by {setter}. If that "
            f'was the wrong one, send the pool {{"type": "tick", "slot": {slot}}}, and then this event again'
        )

    def _name(self, event: Event, origin: int | None) -> str:
        what = f"the {event.type} of {brief(event.client)}" if event.client else f"the {event.type}"
        return what if origin is None else f"{what} ({self.origin_name} {origin})"

    def _span(self, slots: int) -> str:
        length = slots * self._slot_length
        for unit, size in _UNITS:
            if length >= 2 * size:
                return f"{round(length / size)} {unit}"
        return f"{slots} slots"

    def _moment(self, slot: int) -> str:
        """A slot, with its date if it is late enough to be meant as one."""
        seconds = slot * self._slot_length // SECOND
        if not 10**8 <= seconds < 10**11:
            return f"slot {slot}"
        moment = datetime.fromtimestamp(0, UTC) + timedelta(seconds=seconds)
        return f"{moment:%Y-%m-%d %H:%M:%S} UTC"
