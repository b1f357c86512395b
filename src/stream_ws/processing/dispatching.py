"""Handing an event to its pool, once it has passed the limits on pools and on jumps of the clock."""

from stream_ws.processing.clock_watch import ClockWatch
from stream_ws.processing.events import Event
from stream_ws.processing.settings import Clock, Settings
from stream_ws.processing.times import format_duration
from stream_ws.scheduling.changes import Changes, refused, unchanged
from stream_ws.scheduling.lifecycle import Lifecycle, unknown_client
from stream_ws.scheduling.limits import check_arrival, check_slot
from stream_ws.scheduling.pool import Pool
from stream_ws.scheduling.refusals import LIMIT, Refusal
from stream_ws.scheduling.rows import Header


class Dispatcher:
    """The working part of `Pools`. It is a class of its own so that it can be compiled while `Pools` stays a dict."""

    def __init__(self, pools: dict[str, Pool], closed: dict[str, Header], settings: Settings) -> None:
        self.clock_watch = ClockWatch(settings.slot_length, "line")
        self.warnings: list[str] = []
        self._pools = pools
        self._closed = closed
        self._settings = settings
        self._lead = settings.lead_slots
        self._on_event_clock = settings.clock == Clock.EVENT
        self._max_jump = settings.limits.max_jump // settings.slot_length
        self._near = min(self.clock_watch.tolerance, self._max_jump)  # A slot this close to the pool's needs no check.

    def serve(self, event: Event, lead: int | None, origin: int | None) -> Changes:
        lead_slots = self._lead if lead is None else lead
        pool = self._pools.get(event.pool)
        if pool is None:
            return self._serve_unopened(event, lead, origin)
        lifecycle = pool.lifecycle
        before = lifecycle.latest_round_or_tick()
        stated: object = event.slot
        try:
            slot = before if stated is None else check_slot(stated)
            if self._on_event_clock and not -self._near <= slot - before <= self._near:
                changes = self._serve_far_from_clock(pool, event, slot, lead_slots, origin)
            else:
                changes = self._serve_in(pool, lifecycle, event, slot, lead_slots)
        except Refusal as refusal:
            changes = refused(refusal)  # The event failed a check, and so never reached the schedule.
        pool.changes = changes
        return changes

    def _serve_unopened(self, event: Event, lead: int | None, origin: int | None) -> Changes:
        if event.type == "departure":
            return refused(unknown_client(event.client))
        if event.type in ("tick", "close"):
            return unchanged()
        max_pools = self._settings.limits.max_pools
        if len(self._pools) >= max_pools:
            return refused(Refusal(f"too many pools: the limit is {max_pools} (--max-pools)", LIMIT))
        name = event.pool
        self._pools[name] = Pool.with_options(name, self._settings.options_of(name), self._closed.get(name))
        changes = self.serve(event, lead, origin)
        if changes.refusal is None:
            self._closed.pop(name, None)
        else:
            del self._pools[name]
        return changes

    def _serve_far_from_clock(self, pool: Pool, event: Event, slot: int, lead: int, origin: int | None) -> Changes:
        """An event whose time is far from its pool's may come from a wrong clock, or show that an earlier one did."""
        watch = self.clock_watch
        before = pool.clock
        if slot - before > self._max_jump and len(pool) > 0 and event.type != "tick":
            limit = format_duration(self._settings.limits.max_jump)
            return refused(Refusal(watch.too_far(event, slot, before, limit), LIMIT))
        changes = self._serve_in(pool, pool.lifecycle, event, slot, lead)
        if event.pool not in self._pools:
            return changes
        if pool.clock - before > watch.tolerance:
            watch.note_jump(event, origin, before, pool.clock)
            return changes
        warning = None
        if changes.decisions and pool.from_slot - lead - slot > watch.tolerance:
            warning = watch.behind(event, origin, slot, pool.from_slot - lead, "wait {} to be served")
        elif event.type == "arrival" and pool.settings.lease is not None and before - slot > watch.tolerance:
            warning = watch.behind(event, origin, slot, before, "get leases that end {} late")
        if warning is not None:
            self.warnings.append(warning)
        return changes

    def _serve_in(self, pool: Pool, lifecycle: Lifecycle, event: Event, slot: int, lead: int) -> Changes:
        """Arrivals and departures go straight to the pool's lifecycle, since `Pool` itself is never compiled."""
        kind = event.type
        if kind == "arrival":
            check_arrival(event.client, event.window, slot)
            return lifecycle.arrive(event.client, event.window, slot, lead, event.stay, event.lease)
        if kind == "departure":
            return lifecycle.depart(event.client, slot, lead, event.stay)
        if kind == "tick":
            return lifecycle.tick(slot, lead)
        if kind == "configure":
            pool.configure(slot, lead, max_channels=event.max_channels, lease=event.lease, policy=event.policy)
        else:
            pool.close(slot, lead)
            self._closed[pool.name] = self._pools.pop(pool.name).header()
            self.clock_watch.forget(pool.name)
        return pool.changes
