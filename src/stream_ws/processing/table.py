"""From the records of the table back to pools.

A key is a JSON array: `[pool, client]` for a client's row, `[pool]` for a pool's header, and `[]` for the partition's
checkpoint. A transaction writes the checkpoint last, so the records up to any checkpoint are a consistent state.
"""

import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Final

import msgspec
from msgspec.structs import force_setattr

from stream_ws.errors import StreamWsError
from stream_ws.processing.checkpoint import CHECKPOINT_KEY, Checkpoint, decode_checkpoint
from stream_ws.processing.fixed_settings import START_AFRESH
from stream_ws.processing.pools import Pools
from stream_ws.processing.records import Record
from stream_ws.processing.rollback_guard import GUARD_KEY_LENGTH
from stream_ws.processing.settings import Settings
from stream_ws.processing.table_writing import FAREWELL_HEADER
from stream_ws.processing.versions import damaged_table, decode_stored
from stream_ws.scheduling.decisions import Decision
from stream_ws.scheduling.limits import brief
from stream_ws.scheduling.pool import Pool
from stream_ws.scheduling.rows import Header, Row

_decode_key: Final = msgspec.json.Decoder(tuple[str, ...]).decode
_decode_row: Final = msgspec.json.Decoder(Row).decode
_decode_header: Final = msgspec.json.Decoder(Header).decode
_decode_farewell: Final = msgspec.json.Decoder(tuple[Decision, ...]).decode


class Snapshot:
    """The latest value of each key, gathered from a table's records. With `only`, it keeps just that pool.

    A record that cannot be read raises `StreamWsError`, unless the snapshot is `forgiving`. Then it is left out, and
    counted.
    """

    def __init__(self, only: str | None = None, forgiving: bool = False) -> None:
        self.checkpoint: Checkpoint | None = None
        self.headers: dict[str, Header] = {}
        self.rows: defaultdict[str, dict[str, Row]] = defaultdict(dict)
        # For each pool, the last decisions of each client whose release had not started when the header was written.
        # The release is the last of them.
        self.departed: defaultdict[str, list[tuple[Decision, ...]]] = defaultdict(list)
        self.unreadable = 0
        self.first_damage = ""  # What was wrong with the first record that was left out.
        self._only = only
        self._forgiving = forgiving
        self._splits: dict[tuple[int, ...], tuple[int, ...]] = {}

    def add(self, key: bytes | None, value: bytes | None, headers: Any = None) -> None:
        """`headers` are the record's Kafka headers. Only `departed` needs them."""
        try:
            self._add(key, value, headers)
        except StreamWsError as error:
            if not self._forgiving:
                raise
            self.unreadable += 1
            self.first_damage = self.first_damage or str(error).removesuffix(f": {START_AFRESH}")

    def add_records(self, records: Sequence[Record], end: int) -> bool:
        """Add records of the table, and return True on reaching a checkpoint whose offset is `end` or later."""
        for record in records:
            key = record.key()
            value = record.value()
            # Only tombstones have headers, and asking every row for them would slow a restore.
            self.add(key, value, record.headers() if value is None else None)
            if key == CHECKPOINT_KEY and record.offset() >= end:
                return True
        return False

    def into_pools(self, settings: Settings) -> Pools:
        """Rebuild the pools. Each row is given up as it is used, so that a large pool is never held twice."""
        pools = Pools(settings)
        for name, header in self.headers.items():
            rows = self.rows.pop(name, {})
            pools.adopt(restore_pool(name, header, _drain(rows), settings))
        for name, rows in self.rows.items():
            if rows:
                raise damaged_table(f"rows of pool {brief(name)} without its header")
        return pools

    def _add(self, key: bytes | None, value: bytes | None, headers: Any) -> None:
        try:
            path = _decode_key(key or b"")
        except ValueError:
            raise damaged_table(f"a record that stream-ws did not write, with key {brief(key)}") from None
        if not path:
            self.checkpoint = decode_checkpoint(value or b"")
            return
        pool = path[0]
        if len(path) == GUARD_KEY_LENGTH or (self._only is not None and pool != self._only):
            return
        if len(path) == 1:
            self._add_header(pool, decode_stored(_decode_header, value or b""))
        elif value is not None:
            self._add_row(pool, decode_stored(_decode_row, value))
        else:
            self.rows[pool].pop(path[1], None)
            if headers:
                self._add_farewell(pool, dict(headers).get(FAREWELL_HEADER))

    def _add_header(self, pool: str, header: Header) -> None:
        self.headers[pool] = header
        if pool in self.departed:
            now = header.tally.slot
            self.departed[pool] = [last for last in self.departed[pool] if last[-1].from_slot > now]

    def _add_row(self, pool: str, row: Row) -> None:
        # Rows that share their equal parts make a large pool's restore a tenth smaller.
        force_setattr(row.decision, "pool", sys.intern(pool))
        force_setattr(row, "splits", self._splits.setdefault(row.splits, row.splits))
        self.rows[pool][row.decision.client] = row

    def _add_farewell(self, pool: str, farewell: bytes | None) -> None:
        if farewell is None:
            return
        try:
            self.departed[pool].append(_decode_farewell(farewell))
        except ValueError as error:
            raise damaged_table(f"a tombstone whose header cannot be read ({error})") from None


def restore_pool(name: str, header: Header, rows: Iterable[Row], settings: Settings) -> Pool:
    try:
        return Pool.with_options(name, settings.options_of(name), header, rows)
    except ValueError as error:
        raise damaged_table(f"a pool, {brief(name)}, in which {error}") from None


def _drain(rows: dict[str, Row]) -> Iterator[Row]:
    remaining = list(rows.values())
    rows.clear()
    while remaining:
        yield remaining.pop()
