"""A set of pools under common settings and limits: events in, decisions out."""

from stream_ws.processing.clock_watch import ClockWatch
from stream_ws.processing.events import Event
from stream_ws.processing.settings import Clock, Settings
from stream_ws.processing.times import format_duration
from stream_ws.scheduling.changes import Changes, refused
from stream_ws.scheduling.decisions import Decision
from stream_ws.scheduling.lifecycle import unknown_client
from stream_ws.scheduling.limits import brief
from stream_ws.scheduling.pool import Pool
from stream_ws.scheduling.refusals import LIMIT, Refusal
from stream_ws.scheduling.rows import Header
from stream_ws.scheduling.settings import Configuration


class Pools(dict[str, Pool]):
    """The open pools, by name. A pool opens with its first arrival or `configure`, and is taken out by a `close`."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self.settings = settings
        self.closed: dict[str, Header] = {}  # All that is kept of the closed pools.
        self.clock_watch = ClockWatch(settings.slot_length, "line")
        self._lead = settings.lead_slots
        self._on_event_clock = settings.clock == Clock.EVENT
        self._max_jump = settings.limits.max_jump // settings.slot_length
        self._warnings: list[str] = []

    def __missing__(self, name: str) -> Pool:
        """A closed pool can still be looked up, so that its last records can be written."""
        return Pool.with_options(name, self.settings.options_of(name), self.closed[name])

    def adopt(self, pool: Pool) -> None:
        """Take in a pool that was restored."""
        if pool.is_closed:
            self.closed[pool.name] = pool.header()
            return
        self[pool.name] = pool
        wanted = (pool.header().configured or Configuration()).policy or self.settings.policy_of(pool.name).name
        if pool.settings.policy.name != wanted:
            self._warnings.append(
                f"pool {brief(pool.name)} has a cap on channels, which policy {wanted} cannot hold, "
                f"so it runs {pool.settings.policy.name}"
            )

    def apply(self, event: Event, lead: int | None = None, origin: int | None = None) -> list[Decision]:
        """The decisions of one event. Raises `Refusal`, whose own `decisions` stand all the same."""
        return self.serve(event, lead, origin).outcome()

    def serve(self, event: Event, lead: int | None = None, origin: int | None = None) -> Changes:
        """All that one event changes, with its refusal if there is one.

        Decisions take effect `lead` slots ahead, by default the settings' lead. `origin` is the event's line or offset,
        by which a warning can name it.
        """
        if lead is None:
            lead = self._lead
        pool = self.get(event.pool)
        if pool is None:
            return self._serve_unopened(event, lead, origin)
        return self._serve_at_its_time(pool, event, lead, origin)

    def take_warnings(self) -> list[str]:
        """The warnings that have come up since the last call."""
        warnings = self._warnings
        self._warnings = []
        return warnings

    def _serve_at_its_time(self, pool: Pool, event: Event, lead: int, origin: int | None) -> Changes:
        before = pool.slot
        slot = before if event.slot is None else event.slot
        is_near = -self.clock_watch.tolerance <= slot - before <= self.clock_watch.tolerance
        if self._on_event_clock and not (is_near and slot - before <= self._max_jump):
            return self._serve_far_from_clock(pool, event, slot, lead, origin)
        return self._serve_in(pool, event, slot, lead)

    def _serve_unopened(self, event: Event, lead: int, origin: int | None) -> Changes:
        if event.type == "departure":
            return refused(unknown_client(event.client))
        if event.type in ("tick", "close"):
            return Changes()
        max_pools = self.settings.limits.max_pools
        if len(self) >= max_pools:
            return refused(Refusal(f"too many pools: the limit is {max_pools} (--max-pools)", LIMIT))
        name = event.pool
        self[name] = Pool.with_options(name, self.settings.options_of(name), self.closed.get(name))
        changes = self._serve_at_its_time(self[name], event, lead, origin)
        if changes.refusal is None:
            self.closed.pop(name, None)
        else:
            del self[name]
        return changes

    def _serve_far_from_clock(self, pool: Pool, event: Event, slot: int, lead: int, origin: int | None) -> Changes:
        """An event whose time is far from its pool's may come from a wrong clock, or show that an earlier one did."""
        watch = self.clock_watch
        before = pool.clock
        if slot - before > self._max_jump and len(pool) > 0 and event.type != "tick":
            limit = format_duration(self.settings.limits.max_jump)
            return refused(Refusal(watch.too_far(event, slot, before, limit), LIMIT))
        changes = self._serve_in(pool, event, slot, lead)
        if event.pool not in self:
            return changes
        if pool.clock - before > watch.tolerance:
            watch.note_jump(event, origin, before, pool.clock)
        elif changes.decisions and pool.from_slot - lead - slot > watch.tolerance:
            warning = watch.waiting(event, origin, slot, pool.from_slot - lead)
            if warning is not None:
                self._warnings.append(warning)
        return changes

    def _serve_in(self, pool: Pool, event: Event, slot: int, lead: int) -> Changes:
        kind = event.type
        try:
            if kind == "arrival":
                pool.arrive(event.client, event.window, slot, lead, stay=event.stay, lease=event.lease)
            elif kind == "departure":
                pool.depart(event.client, slot, lead, stay=event.stay)
            elif kind == "tick":
                pool.tick(slot, lead)
            elif kind == "configure":
                pool.configure(slot, lead, max_channels=event.max_channels, lease=event.lease, policy=event.policy)
            else:
                pool.close(slot, lead)
                self.closed[pool.name] = self.pop(pool.name).header()
                self.clock_watch.forget(pool.name)
        except Refusal as refusal:
            if refusal is not pool.changes.refusal:
                return refused(refusal)  # The event failed a check, and never reached the schedule.
        return pool.changes
