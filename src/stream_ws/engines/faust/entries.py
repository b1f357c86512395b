"""The Faust engine's state: one table entry a pool, whole in itself, and a processor that skips what it has seen.

Without transactions any prefix of the table's changelog may survive a crash. So a pool is never spread over several
entries, and each entry knows how far into the input it is.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from hashlib import sha256

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from stream_ws.errors import StreamWsError
from stream_ws.processing.events import Event, encode
from stream_ws.processing.fixed_settings import FixedSettings
from stream_ws.processing.pools import Pools
from stream_ws.processing.processor import Processor
from stream_ws.processing.records import Record, forwarded_from
from stream_ws.processing.settings import Settings
from stream_ws.processing.table import restore_pool
from stream_ws.processing.versions import decode_stored
from stream_ws.scheduling.changes import Changes, refused
from stream_ws.scheduling.decisions import Allocation, Bridge
from stream_ws.scheduling.pool import Pool
from stream_ws.scheduling.refusals import LIMIT, Refusal
from stream_ws.scheduling.rows import FORMAT_VERSION, Header, Row

_SEAT_BYTES = 112  # the most that a `_Seat` takes besides its client's name
_ENTRY_BYTES = 16_384  # kept for the key, the header and the marks


class _Seat(Struct, array_like=True, gc=False):
    """What the scheduler needs of a row. No reader uses this table."""

    client: str
    window: int
    channel: int
    period: int
    offset: int
    from_slot: int
    bridge: Bridge | None
    due: int
    splits: tuple[int, ...]

    @classmethod
    def of(cls, row: Row) -> "_Seat":
        at = row.decision
        return cls(at.client, at.window, at.channel, at.period, at.offset, at.from_slot, at.bridge, row.due, row.splits)

    def row(self, pool: str) -> Row:
        placed = partial(Allocation, pool, 0, 0, self.client, self.window, self.channel, None, self.period, self.offset)
        return Row(FORMAT_VERSION, placed(self.from_slot, self.bridge), self.due, self.splits)


class _Entry(Struct):
    version: int
    ground: FixedSettings
    pool: str
    seen: dict[int, int]  # partition -> the latest offset taken from it, directly or forwarded
    header: Header
    seats: list[_Seat]


class Progress(Struct, frozen=True):
    """A partition's checkpoint. Decisions on the events from `offset` to `begun` may be out, and must be repeated."""

    version: int
    ground: FixedSettings
    offset: int
    begun: int
    settings: str  # a digest of those under which they were made

    @classmethod
    def start(cls, stored: bytes | None, first: int, ground: FixedSettings, settings: Settings) -> "Progress":
        digest = sha256(msgspec.json.encode(settings, order="deterministic")).hexdigest()
        if stored is None:
            return cls(FORMAT_VERSION, ground, first, first, digest)
        progress = decode_stored(_PROGRESS.decode, stored)
        ground.check(progress.ground)
        if progress.begun > progress.offset and progress.settings != digest:
            raise StreamWsError(
                "the last worker stopped within a batch, whose decisions must be repeated as they were: "
                "run with its policy, lead and limits until the lag is gone, stop cleanly, and change them then"
            )
        return replace(progress, settings=digest)


_ENTRY = msgspec.msgpack.Decoder(_Entry)
_PROGRESS = msgspec.json.Decoder(Progress)


def entry_key(partition: int, pool: str | None = None) -> bytes:
    """Without `pool`, the key of the partition's checkpoint."""
    return encode([partition] if pool is None else [partition, pool])


class _BoundedPools(Pools):
    """Refuses the arrival that could make a pool's entry too large. The bound does not depend on batching."""

    def __init__(self, settings: Settings, room: int) -> None:
        super().__init__(settings)
        self._room = room - _ENTRY_BYTES
        self._sizes: dict[str, int] = {}

    def adopt(self, pool: Pool) -> None:
        super().adopt(pool)
        self._sizes[pool.name] = sum(map(_size, pool))

    def serve(self, event: Event, lead: int | None = None, origin: int | None = None) -> Changes:
        size = self._sizes.get(event.pool, 0)
        is_newcomer = event.type == "arrival" and event.client not in self.get(event.pool, ())
        if is_newcomer and size + _size(event.client) > self._room:
            reason = (
                f"the pool is too large for the Faust engine, whose limit is one table entry of {self._room} bytes: "
                "use --engine kafka"
            )
            return refused(Refusal(reason, LIMIT))
        changes = super().serve(event, lead, origin)
        for decision in changes.decisions:
            if decision.type == "allocation":
                size += _size(decision.client)
            elif decision.type == "release":
                size -= _size(decision.client)
        self._sizes[event.pool] = size
        return changes


def _size(client: str) -> int:
    return _SEAT_BYTES + len(client.encode())


class EntryProcessor(Processor):
    def __init__(
        self, stored: Iterable[bytes], settings: Settings, ground: FixedSettings, partition: int, room: int
    ) -> None:
        pools = _BoundedPools(settings, room)
        super().__init__(pools, partition, ground.partitions, room)
        self._ground = ground
        self._seen: dict[str, dict[int, int]] = {}
        self._changed: set[str] = set()
        for entry in (decode_stored(_ENTRY.decode, value) for value in stored):
            ground.check(entry.ground)
            rows = (seat.row(entry.pool) for seat in entry.seats)
            pools.adopt(restore_pool(entry.pool, entry.header, rows, settings))
            self._seen[entry.pool] = entry.seen

    def fresh(self, pool: str, events: list[tuple[Event, Record]]) -> list[tuple[Event, Record]]:
        self._changed.add(pool)
        seen = self._seen.setdefault(pool, {})
        return [(event, record) for event, record in events if not self._is_repeat(record, seen)]

    def _is_repeat(self, record: Record, seen: dict[int, int]) -> bool:
        """A record read again after a crash, or a second copy of a forwarded one."""
        source = forwarded_from(record)
        marks = {self._partition: record.offset()}
        if source and 0 <= source.partition < self._ground.partitions and 0 <= source.offset < 2**63:
            marks.setdefault(source.partition, source.offset)
        if any(offset <= seen.get(partition, -1) for partition, offset in marks.items()):
            return True
        seen.update(marks)
        return False

    def changed_entries(self) -> Iterator[tuple[bytes, bytes]]:
        """Those of the pools that have had a record since the last call."""
        while self._changed:
            name = self._changed.pop()
            if not (pool := self.pools.get(name)):
                del self._seen[name]
                continue
            seats = [_Seat.of(row) for client in pool if (row := pool.row(client))]
            entry = _Entry(FORMAT_VERSION, self._ground, name, self._seen[name], pool.header(), seats)
            yield entry_key(self._partition, name), msgspec.msgpack.encode(entry)
