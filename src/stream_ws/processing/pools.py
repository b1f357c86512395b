"""A set of pools under common settings and limits: events in, decisions out."""

from stream_ws.processing.events import Event
from stream_ws.processing.settings import Clock, Settings
from stream_ws.processing.times import format_duration
from stream_ws.scheduling.decisions import Decision
from stream_ws.scheduling.limits import Refusal, brief
from stream_ws.scheduling.pool import Pool


class Pools(dict[str, Pool]):
    """Pools by name. A pool comes to be with its first round."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self.settings = settings
        self._limits = settings.limits
        self._lead = settings.lead_slots
        self._max_jump = settings.limits.max_jump // settings.slot_length if settings.clock is Clock.EVENT else None

    def apply(self, event: Event, lead: int | None = None) -> list[Decision]:
        """The decisions of one event, `lead` slots ahead (by default the settings' lead). Raises `Refusal`."""
        pool = self.get(event.pool)
        if pool is None:
            pool = self._create(event)
        slot = pool.slot if event.slot is None else event.slot
        if self._max_jump is not None and slot - pool.slot > self._max_jump and len(pool):
            raise Refusal(
                f"slot {slot} jumps too far past the pool's slot {pool.slot}; "
                f"the limit is {format_duration(self._limits.max_jump)} (--max-jump)"
            )
        if lead is None:
            lead = self._lead
        if not event.window:
            return pool.depart(event.client, slot, lead)
        if len(pool) >= self._limits.max_clients and event.client not in pool:
            raise Refusal(f"the pool is full: the limit is {self._limits.max_clients} clients (--max-clients)")
        return pool.arrive(event.client, event.window, slot, lead)

    def _create(self, event: Event) -> Pool:
        if not event.window:
            raise Refusal(f"departure of unknown client {brief(event.client)}")
        if len(self) >= self._limits.max_pools:
            raise Refusal(f"too many pools: the limit is {self._limits.max_pools} (--max-pools)")
        pool = self[event.pool] = Pool(self.settings.policy_of(event.pool), event.pool)
        return pool
