"""The Faust engine's state: one table entry for each pool, and a processor that skips the events that it has seen.

Without transactions, any prefix of the table's changelog may survive a crash. So a pool is never spread over several
entries, and each entry knows how far into the events it is.
"""

from collections.abc import Iterable, Iterator
from typing import Self

import msgspec
from msgspec import Struct

from stream_ws.engines.faust.bounded_pools import BoundedPools
from stream_ws.processing.checkpoint import faust_checkpoint_key
from stream_ws.processing.events import Event, encode
from stream_ws.processing.fixed_settings import FixedSettings
from stream_ws.processing.processor import Processor
from stream_ws.processing.records import Record, forwarded_from
from stream_ws.processing.settings import Settings
from stream_ws.processing.table import restore_pool
from stream_ws.processing.versions import decode_stored
from stream_ws.scheduling.decisions import Allocation, Bridge
from stream_ws.scheduling.pool import Pool
from stream_ws.scheduling.rows import FORMAT_VERSION, Header, Row

# An entry with a cap, a lease, a stay or a closed pool has this version, so that the first release refuses it rather
# than drop those. No follower reads this table, so none is locked out.
_GUARDED_VERSION = FORMAT_VERSION + 1


class _PackedRow(Struct, array_like=True, omit_defaults=True, gc=False):
    """What the scheduler needs of a row, without the parts that only followers read."""

    client: str
    window: int
    channel: int
    period: int
    offset: int
    from_slot: int
    bridge: Bridge | None
    due: int
    splits: tuple[int, ...]
    stay: str | None = None
    heard: int = 0
    lease: int = 0

    @classmethod
    def of(cls, row: Row) -> Self:
        decision = row.decision
        return cls(
            decision.client,
            decision.window,
            decision.channel,
            decision.period,
            decision.offset,
            decision.from_slot,
            decision.bridge,
            row.due,
            row.splits,
            row.stay,
            row.heard,
            row.lease,
        )

    def unpack(self, pool: str) -> Row:
        decision = Allocation(
            pool,
            seq=0,
            round=0,
            client=self.client,
            window=self.window,
            channel=self.channel,
            previous_channel=None,
            period=self.period,
            offset=self.offset,
            from_slot=self.from_slot,
            bridge=self.bridge,
        )
        return Row(FORMAT_VERSION, decision, self.due, self.splits, stay=self.stay, heard=self.heard, lease=self.lease)


class _Entry(Struct):
    """Stored tables use these names as keys."""

    version: int
    ground: FixedSettings
    pool: str
    seen: dict[int, int]  # For each partition, this is the latest offset taken from it, directly or as a forward.
    header: Header
    seats: list[_PackedRow]


_decode_entry = msgspec.msgpack.Decoder(_Entry).decode


def entry_key(partition: int, pool: str | None = None) -> bytes:
    """The key of a pool's entry or, without `pool`, of the partition's checkpoint."""
    return faust_checkpoint_key(partition) if pool is None else encode([partition, pool])


def is_entry_of(partition: int, key: bytes) -> bool:
    return key.startswith(b"[%d," % partition)


def read_entry(value: bytes) -> tuple[str, Header, list[Row]]:
    """A pool's name, header and rows, for commands that read the table from outside."""
    entry = decode_stored(_decode_entry, value, newest=_GUARDED_VERSION)
    return entry.pool, entry.header, [packed.unpack(entry.pool) for packed in entry.seats]


class EntryProcessor(Processor):
    """A processor that is restored from `stored` entries, and that can be given the same records again."""

    def __init__(
        self, stored: Iterable[bytes], settings: Settings, fixed: FixedSettings, partition: int, room: int
    ) -> None:
        super().__init__(BoundedPools(settings, room), partition, fixed.partitions, room)
        self._fixed = fixed
        self._seen: dict[str, dict[int, int]] = {}
        self._changed: set[str] = set()
        for value in stored:
            entry = decode_stored(_decode_entry, value, newest=_GUARDED_VERSION)
            fixed.check(entry.ground)
            rows = (packed.unpack(entry.pool) for packed in entry.seats)
            self.pools.adopt(restore_pool(entry.pool, entry.header, rows, settings))
            self._seen[entry.pool] = entry.seen

    def headers(self) -> dict[str, Header]:
        """The header of every pool, open or closed."""
        return {**self.pools.closed, **{name: pool.header() for name, pool in self.pools.items()}}

    def fresh(self, pool: str, events: list[tuple[Event, Record]]) -> list[tuple[Event, Record]]:
        self._changed.add(pool)
        seen = self._seen.setdefault(pool, {})
        fresh = []
        for event, record in events:
            places = self._places_of(record)
            if all(offset > seen.get(partition, -1) for partition, offset in places.items()):
                seen.update(places)
                fresh.append((event, record))
        return fresh

    def changed_entries(self) -> Iterator[tuple[bytes, bytes]]:
        """The keys and entries of the pools that have had a record since the last call."""
        while self._changed:
            name = self._changed.pop()
            if name in self.pools or name in self.pools.closed:
                yield entry_key(self._partition, name), msgspec.msgpack.encode(self._entry(self.pools[name]))
            else:
                del self._seen[name]  # None of its events opened the pool.

    def _places_of(self, record: Record) -> dict[int, int]:
        """The record's offset by partition. A forward also has its original's, since a crash can forward it twice."""
        places = {self._partition: record.offset()}
        source = forwarded_from(record)
        if source and source.partition < self._fixed.partitions:
            places.setdefault(source.partition, source.offset)
        return places

    def _entry(self, pool: Pool) -> _Entry:
        version = _GUARDED_VERSION if pool.needs_guard() else FORMAT_VERSION
        rows = [_PackedRow.of(row) for row in map(pool.row, pool) if row is not None]
        return _Entry(version, self._fixed, pool.name, self._seen[pool.name], pool.header(), rows)
