"""The processor: one partition's records in; decisions, changed rows, forwards and dead letters out.

It has no clock of its own and never fails on input: every record ends as exactly one `Outcome`.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from stream_ws.processing.events import Event, decode_event
from stream_ws.processing.pools import Pools
from stream_ws.processing.records import Forward, Outgoing, Record, Source, dead_letter, forward, forwarded_from
from stream_ws.processing.routing import home_partition
from stream_ws.processing.times import MILLISECOND
from stream_ws.scheduling.decisions import Decision
from stream_ws.scheduling.limits import Refusal, check_slot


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
    pools: defaultdict[str, PoolOutput] = field(default_factory=lambda: defaultdict(PoolOutput))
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


_SEVERAL = -1


class Processor:
    """`room` is the most bytes of key and value that an outgoing record may have."""

    def __init__(self, pools: Pools, partition: int, partitions: int, room: int) -> None:
        self.pools = pools
        self._partition = partition
        self._partitions = partitions
        self._room = room
        self._entrances: dict[str, int] = {}  # pool -> the partition through which its events come

    def process(self, records: Sequence[Record], wall: WallTime | None = None) -> Output:
        """Process records in order: at `wall`, or without it on the event clock."""
        output = Output()
        slot_length = self.pools.settings.slot_length
        for record in records:
            source = forwarded_from(record)
            try:
                event = decode_event(record.value(), slot_length, record.key())
                home = home_partition(event.pool, self._partitions)
                if home != self._partition:
                    self._forward(record, source, home, output)
                elif not self.is_repeat(event, record, source):
                    self._schedule(event, record, source, wall, output)
            except Refusal as refusal:
                output.first_refusal = output.first_refusal or str(refusal)
                output.dead_letters.append(dead_letter(record, source or self._here(record), str(refusal), self._room))
        return output

    def is_repeat(self, event: Event, record: Record, source: Source | None) -> bool:
        """For an engine without transactions to override: whether the pool has already seen this record."""
        return False

    def _here(self, record: Record) -> Source:
        return Source(self._partition, record.offset(), record.timestamp()[1])

    def _forward(self, record: Record, source: Source | None, home: int, output: Output) -> None:
        if len(record.value() or b"") > self._room:
            raise Refusal(f"the event is too large to forward to partition {home}: key events by pool")
        output.forwards.append(forward(record, source or self._here(record), home))

    def _schedule(
        self, event: Event, record: Record, source: Source | None, wall: WallTime | None, output: Output
    ) -> None:
        timestamp = source.timestamp if source else record.timestamp()[1]
        if wall:
            event.slot = wall.slot
        elif event.slot is None and timestamp >= 0:
            event.slot = timestamp * MILLISECOND // self.pools.settings.slot_length
            check_slot(event.slot)
        entrance = source.partition if source else self._partition
        if self._entrances.get(event.pool) != entrance:
            self._note_entrance(event, entrance, output)
        if decisions := self.pools.apply(event, wall.lead if wall else None):
            changes = output.pools[event.pool]
            changes.decisions += decisions
            changes.touched.update(self.pools[event.pool].touched())
            output.timestamps.append(timestamp)
        else:
            output.unchanged += 1

    def _note_entrance(self, event: Event, entrance: int, output: Output) -> None:
        known = self._entrances.get(event.pool)
        if known is None:
            if len(self._entrances) < self.pools.settings.limits.max_pools:
                self._entrances[event.pool] = entrance
        elif known != _SEVERAL:
            self._entrances[event.pool] = _SEVERAL
            output.unordered.append(event.pool)
