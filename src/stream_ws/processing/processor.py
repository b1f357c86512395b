"""The processor turns one partition's records into decisions, changed rows, forwarded events and dead letters.

It has no clock of its own, and no input can make it fail: every event ends as exactly one `Outcome`.
"""

from collections.abc import Sequence
from typing import NamedTuple

from stream_ws.processing.events import Event, decode_event
from stream_ws.processing.output import Outcome, Output, PoolOutput
from stream_ws.processing.pools import Pools
from stream_ws.processing.records import (
    Record,
    Source,
    dead_letter,
    entry_timestamp,
    forward,
    forwarded_from,
    slot_of_timestamp,
)
from stream_ws.processing.routing import home_partition
from stream_ws.processing.ticks import WorkerTick, worker_tick
from stream_ws.scheduling.changes import Changes, refused
from stream_ws.scheduling.refusals import LIMIT, Refusal

__all__ = ["Outcome", "Output", "PoolOutput", "Processor", "WallTime"]


class WallTime(NamedTuple):
    """The slot under way, and how many slots later decisions take effect."""

    slot: int
    lead: int

    @classmethod
    def at(cls, now: int, lead: int, slot_length: int) -> "WallTime":
        """The arguments are nanoseconds. Decisions take effect in the first slot that starts from `now + lead` on."""
        slot = now // slot_length
        from_slot = -(-(now + lead) // slot_length)
        return cls(slot, from_slot - slot)


class Processor:
    """`room` is the most bytes of key and value that an outgoing record may have."""

    def __init__(self, pools: Pools, partition: int, partitions: int, room: int) -> None:
        self.pools = pools
        self._partition = partition
        self._partitions = partitions
        self._room = room
        self._slot_length = pools.settings.slot_length
        self._entrances: dict[str, set[int]] = {}  # For each pool, the partitions through which its events have come.
        pools.clock_watch.origin_name = f"partition {partition}, offset"

    def process(self, records: Sequence[Record], wall: WallTime | None = None) -> Output:
        """Serve the records at the time `wall`, or without it on the event clock. Each pool's stay in order."""
        output = Output()
        refusals: list[tuple[Record, Refusal]] = []
        by_pool = self._sort_by_pool(records, output, refusals)
        # Serving pool after pool, and not as the events came, keeps each pool in the CPU's cache.
        for name, events in by_pool.items():
            self._serve_pool(name, self.fresh(name, events), wall, output, refusals)
        for record, refusal in sorted(refusals, key=lambda pair: pair[0].offset()):
            output.first_refusal = output.first_refusal or str(refusal)
            output.dead_letters.append(
                dead_letter(record, self._source(record), str(refusal), self._room, refusal.code)
            )
        output.warnings += self.pools.take_warnings()
        return output

    def fresh(self, pool: str, events: list[tuple[Event, Record]]) -> list[tuple[Event, Record]]:
        """Those of a pool's events that have not been served before. An engine without transactions overrides this."""
        return events

    def _sort_by_pool(
        self, records: Sequence[Record], output: Output, refusals: list[tuple[Record, Refusal]]
    ) -> dict[str, list[tuple[Event, Record]]]:
        """Decode the records, and forward those whose pools live on other partitions."""
        by_pool: dict[str, list[tuple[Event, Record]]] = {}
        for record in records:
            try:
                event = decode_event(record.value(), self._slot_length, record.key())
                events = by_pool.get(event.pool)
                if events is not None:
                    events.append((event, record))
                    continue
                home = home_partition(event.pool, self._partitions)
                if home == self._partition:
                    by_pool[event.pool] = [(event, record)]
                else:
                    self._forward(event, record, home, output)
            except Refusal as refusal:
                refusals.append((record, refusal))
        return by_pool

    def _serve_pool(
        self,
        name: str,
        events: list[tuple[Event, Record]],
        wall: WallTime | None,
        output: Output,
        refusals: list[tuple[Record, Refusal]],
    ) -> None:
        total = Changes()
        entrances: set[int] = set()
        for event, record in events:
            tick = worker_tick(record) if event.type == "tick" else None
            if tick is not None:
                total.extend(self._serve_worker_tick(name, tick, record, wall, output))
                continue
            source = forwarded_from(record)
            entrances.add(self._partition if source is None else source.partition)
            timestamp = entry_timestamp(record, source)
            changes = self._serve(event, record, timestamp, wall)
            total.extend(changes)
            if changes.refusal is not None:
                refusals.append((record, changes.refusal))
            elif changes.decisions:
                output.timestamps.append(timestamp)
            else:
                output.unchanged += 1
        if total.header_changed:
            output.pools[name] = PoolOutput(total.decisions, set(total.rows), total.farewells)
        self._note_entrances(name, entrances, output)

    def _serve(self, event: Event, record: Record, timestamp: int, wall: WallTime | None) -> Changes:
        if wall is not None:
            event.slot = wall.slot
            return self.pools.serve(event, wall.lead)
        if event.slot is None:
            try:
                event.slot = slot_of_timestamp(timestamp, self._slot_length)
            except Refusal as refusal:
                return refused(refusal)
        return self.pools.serve(event, None, record.offset())

    def _serve_worker_tick(
        self, name: str, tick: WorkerTick, record: Record, wall: WallTime | None, output: Output
    ) -> Changes:
        if tick.reachable_since is None:
            output.probes.append((self._source(record).partition, tick.time))
            return Changes()
        output.ticked.append(name)
        pool = self.pools.get(name)
        if pool is None or wall is None:
            return Changes()
        pool.expire(tick.expiry(self._slot_length, wall.slot), wall.slot, wall.lead)
        return pool.changes

    def _note_entrances(self, name: str, entrances: set[int], output: Output) -> None:
        """Report a pool once, when its events are first seen to enter through a second partition."""
        if name not in self.pools:
            self._entrances.pop(name, None)
            return
        known = self._entrances.setdefault(name, set())
        if len(known) < 2:
            known |= entrances
            if len(known) > 1:
                output.unordered.append(name)

    def _source(self, record: Record) -> Source:
        return forwarded_from(record) or Source(self._partition, record.offset(), record.timestamp()[1])

    def _forward(self, event: Event, record: Record, home: int, output: Output) -> None:
        if len(record.value() or b"") > self._room:
            raise Refusal(f"the event is too large to forward to partition {home}: key events by pool", LIMIT)
        forwarded = forward(record, self._source(record), home)
        probe = worker_tick(record) if event.type == "tick" else None
        if probe is not None:
            forwarded.record.headers.extend(probe.headers())
            output.forwarded_probes += 1
        output.forwards.append(forwarded)
