"""Pools that never outgrow one entry of a Faust table.

The bound is worked out from the clients' names and number, and never from an entry's real size. So it does not depend
on where batches end, and a batch that is repeated after a crash refuses the same arrivals.
"""

from hashlib import sha256

from msgspec.structs import replace

from stream_ws.processing.events import Event
from stream_ws.processing.pools import Pools
from stream_ws.processing.settings import Settings
from stream_ws.scheduling.changes import Changes, unchanged
from stream_ws.scheduling.pool import Pool
from stream_ws.scheduling.refusals import LIMIT, Refusal

_ROW_BYTES = 112  # A packed row takes at most this much besides its client's name,
_STAY_AND_LEASE_BYTES = 32  # and this much more in a pool that uses what the first release did not have.
_ENTRY_BYTES = 16_384  # This is kept for the entry's key, its header and its offsets.
_STAY_DIGITS = 16


class BoundedPools(Pools):
    """`room` is the most bytes that an entry may have."""

    def __init__(self, settings: Settings, room: int) -> None:
        super().__init__(settings)
        self._room = room - _ENTRY_BYTES
        self._name_bytes: dict[str, int] = {}  # For each pool, this is the total length of its clients' names.

    def adopt(self, pool: Pool) -> None:
        super().adopt(pool)
        self._name_bytes[pool.name] = sum(len(client.encode()) for client in pool)

    def serve(self, event: Event, lead: int | None = None, origin: int | None = None) -> Changes:
        if event.stay is not None:
            # Stays are only compared, so a digest serves as well, and no renewal can make a row longer than allowed.
            event = replace(event, stay=sha256(event.stay.encode(errors="replace")).hexdigest()[:_STAY_DIGITS])
        if self._fits(event):
            return self._serve_and_count(event, lead, origin)
        changes = self._expire_before(event, lead, origin)
        if self._fits(event):
            changes.extend(self._serve_and_count(event, lead, origin))
        else:
            changes.refusal = Refusal(
                f"the pool is too large for the Faust engine, whose limit is one table entry of {self._room} bytes: "
                "use --engine kafka",
                LIMIT,
            )
        return changes

    def _fits(self, event: Event) -> bool:
        pool = self.get(event.pool)
        if event.type != "arrival" or pool is None or event.client in pool:
            return True
        row_bytes = _ROW_BYTES
        if pool.needs_guard() or event.stay is not None:
            row_bytes += _STAY_AND_LEASE_BYTES
        name_bytes = self._name_bytes[event.pool] + len(event.client.encode())
        return name_bytes + (len(pool) + 1) * row_bytes <= self._room

    def _expire_before(self, event: Event, lead: int | None, origin: int | None) -> Changes:
        """Leases that ran out before an arrival may make room for it. One that jumps too far expires nobody."""
        changes = unchanged()
        pool = self[event.pool]
        max_jump = self.settings.limits.max_jump // self.settings.slot_length
        if pool.settings.lease is not None and event.slot is not None and event.slot - pool.clock <= max_jump:
            changes.extend(self._serve_and_count(Event("tick", event.pool, slot=event.slot), lead, origin))
        return changes

    def _serve_and_count(self, event: Event, lead: int | None, origin: int | None) -> Changes:
        changes = super().serve(event, lead, origin)
        name_bytes = self._name_bytes.pop(event.pool, 0)
        for decision in changes.decisions:
            if decision.type == "allocation":
                name_bytes += len(decision.client.encode())
            elif decision.type == "release":
                name_bytes -= len(decision.client.encode())
        if event.pool in self:
            self._name_bytes[event.pool] = name_bytes
        return changes
