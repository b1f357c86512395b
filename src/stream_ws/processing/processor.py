"""The processor: one partition's records in; decisions, changed rows, forwards and dead letters out.

It has no clock of its own and never fails on input: every record ends as exactly one `Outcome`.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from stream_ws.processing.events import Event, decode_event
from stream_ws.processing.pools import Pools
from stream_ws.processing.records import (
    Forward,
    Outgoing,
    Record,
    Source,
    dead_letter,
    entry_timestamp,
    forward,
    forwarded_from,
    slot_of_timestamp,
)
from stream_ws.processing.routing import home_partition
from stream_ws.scheduling.decisions import Decision
from stream_ws.scheduling.limits import Refusal


class Outcome(StrEnum):
    ACCEPTED = "accepted"
    UNCHANGED = "unchanged"
    REFUSED = "refused"
    FORWARDED = "forwarded"


class WallTime(NamedTuple):
    """The slot under way, and how many slots later decisions take effect."""

    slot: int
    lead: int

    @classmethod
    def at(cls, now: int, lead: int, slot_length: int) -> "WallTime":
        slot = now // slot_length
        return cls(slot, -(-(now + lead) // slot_length) - slot)


@dataclass
class PoolOutput:
    decisions: list[Decision] = field(default_factory=list)
    touched: set[str] = field(default_factory=set)  # clients whose rows must be written


@dataclass
class Output:
    pools: dict[str, PoolOutput] = field(default_factory=dict)
    forwards: list[Forward] = field(default_factory=list)
    dead_letters: list[Outgoing] = field(default_factory=list)
    first_refusal: str | None = None
    timestamps: list[int] = field(default_factory=list)  # of the accepted events
    unchanged: int = 0
    unordered: list[str] = field(default_factory=list)  # pools just seen to get events through a second partition

    def outcomes(self) -> Counter[Outcome]:
        return Counter(
            {
                Outcome.ACCEPTED: len(self.timestamps),
                Outcome.UNCHANGED: self.unchanged,
                Outcome.REFUSED: len(self.dead_letters),
                Outcome.FORWARDED: len(self.forwards),
            }
        )


class Processor:
    """`room` is the most bytes of key and value that an outgoing record may have."""

    def __init__(self, pools: Pools, partition: int, partitions: int, room: int) -> None:
        self.pools = pools
        self._partition = partition
        self._partitions = partitions
        self._room = room
        self._entrances: dict[str, set[int]] = {}  # pool -> partitions through which its events have come

    def process(self, records: Sequence[Record], wall: WallTime | None = None) -> Output:
        """Process records, in order within each pool: at `wall`, or without it on the event clock."""
        output, refused = Output(), list[tuple[Record, Refusal]]()
        slot_length = self.pools.settings.slot_length
        by_pool: defaultdict[str, list[tuple[Event, Record]]] = defaultdict(list)
        for record in records:
            try:
                event = decode_event(record.value(), slot_length, record.key())
                home = home_partition(event.pool, self._partitions)
                if home == self._partition:
                    by_pool[event.pool].append((event, record))
                else:
                    output.forwards.append(self._forward(record, home))
            except Refusal as refusal:
                refused.append((record, refusal))
        # Pool after pool rather than as they came, which keeps each pool in the CPU's cache.
        for name, events in by_pool.items():
            refused += self._schedule(name, events, wall, output)
        for record, reason in sorted(refused, key=lambda pair: pair[0].offset()):
            output.first_refusal = output.first_refusal or str(reason)
            output.dead_letters.append(dead_letter(record, self._source(record), str(reason), self._room))
        return output

    def fresh(self, pool: str, events: list[tuple[Event, Record]]) -> list[tuple[Event, Record]]:
        """For an engine without transactions to override: those of a pool's events that it has not seen before."""
        return events

    def _source(self, record: Record) -> Source:
        return forwarded_from(record) or Source(self._partition, record.offset(), record.timestamp()[1])

    def _forward(self, record: Record, home: int) -> Forward:
        if len(record.value() or b"") > self._room:
            raise Refusal(f"the event is too large to forward to partition {home}: key events by pool")
        return forward(record, self._source(record), home)

    def _schedule(
        self, name: str, events: list[tuple[Event, Record]], wall: WallTime | None, output: Output
    ) -> Iterator[tuple[Record, Refusal]]:
        """Yields the events that the pool refuses."""
        pools, changes, entrances = self.pools, PoolOutput(), set()
        for event, record in self.fresh(name, events):
            source = forwarded_from(record)
            entrances.add(source.partition if source else self._partition)
            timestamp = entry_timestamp(record, source)
            try:
                if wall:
                    event.slot = wall.slot
                elif event.slot is None:
                    event.slot = slot_of_timestamp(timestamp, pools.settings.slot_length)
                decisions = pools.apply(event, wall.lead if wall else None)
            except Refusal as refusal:
                yield record, refusal
                continue
            if decisions:
                changes.decisions += decisions
                changes.touched.update(pools[name].touched())
                output.timestamps.append(timestamp)
            else:
                output.unchanged += 1
        if changes.decisions:
            output.pools[name] = changes
        if name in pools and len(known := self._entrances.setdefault(name, set())) < 2:
            known |= entrances
            if len(known) > 1:
                output.unordered.append(name)
