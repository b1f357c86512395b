"""The present slot of a live view's pools, and how much of their past is kept."""

from collections.abc import Sequence

from stream_ws.client.live.view import LiveView, ViewNews
from stream_ws.client.notices import Gap
from stream_ws.processing.settings import Clock
from stream_ws.processing.times import SECOND
from stream_ws.scheduling.decisions import Decision

_KEPT_ON_WALL_CLOCK = 60 * SECOND
_KEPT_SLOTS_ON_EVENT_CLOCK = 256


class History:
    """Makes the view's timetables forget old decisions. Hold the view's lock to ask it anything.

    With `wall_clock`, the present is this machine's even if the workers run on the event clock.
    """

    def __init__(self, view: LiveView, wall_clock: bool = False) -> None:
        self._view = view
        self._wall_clock = wall_clock
        self._with_past: set[str] = set()  # These pools may have something to forget.
        self._known_from: dict[str, int] = {}  # Before this slot, a pool's timetable is incomplete.
        self._note_loading()
        view.listeners.append(self._hear)
        view.keep_doing(self._forget, pause=1)

    @property
    def on_event_clock(self) -> bool:
        settings = self._view.settings
        return not self._wall_clock and settings is not None and settings.clock is Clock.EVENT

    def present(self, pool: str) -> int:
        """The slot under way. On the event clock, that is the slot of the pool's latest event."""
        if not self.on_event_clock:
            return self._view.current_slot()
        header = self._view.header(pool)
        if header is None:
            return self._view.timetable(pool).from_slot
        return max(header.tally.slot, header.latest_tick, header.latest_renewal)

    def earliest(self, pool: str) -> int:
        """The first slot for which the timetable knows every sender."""
        return self._known_from.get(pool, 0)

    def _note_loading(self) -> None:
        """The table holds nothing about the past, so a timetable that was loaded from it starts at the present."""
        for pool, timetable in self._view.feed.timetables.items():
            if timetable.seq:
                self._known_from[pool] = min(self.present(pool), timetable.from_slot)
                self._with_past.add(pool)

    def _hear(self, news: Sequence[ViewNews]) -> None:
        for item in news:
            if isinstance(item, Decision):
                self._with_past.add(item.pool)
            elif isinstance(item, Gap):
                self._note_loading()

    def _forget(self) -> None:
        with self._view.lock:
            for pool in list(self._with_past):
                timetable = self._view.timetable(pool)
                first_kept = min(self.present(pool) - self._kept_slots(), timetable.from_slot)
                timetable.forget_before(first_kept)
                self._known_from[pool] = max(first_kept, self.earliest(pool))
                if first_kept == timetable.from_slot:
                    self._with_past.remove(pool)

    def _kept_slots(self) -> int:
        if self.on_event_clock:
            return _KEPT_SLOTS_ON_EVENT_CLOCK
        return max(_KEPT_ON_WALL_CLOCK // self._view.slot_length, 1)
