"""The table as records: pools to rows, and rows back to pools.

A key is a JSON array: `[pool, client]` for a client's row, `[pool]` for a pool's header, and `[]` for the partition's
checkpoint. A transaction writes the checkpoint last, so the records up to any checkpoint are a consistent state.
"""

import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator

import msgspec
from msgspec.structs import force_setattr

from stream_ws.processing.checkpoint import Checkpoint, decode_checkpoint
from stream_ws.processing.events import encode
from stream_ws.processing.pools import Pools
from stream_ws.processing.settings import Settings
from stream_ws.processing.versions import damaged_table, decode_stored
from stream_ws.scheduling.limits import brief
from stream_ws.scheduling.pool import Pool
from stream_ws.scheduling.rows import Header, Row

_KEY = msgspec.json.Decoder(tuple[str, ...])
_ROW = msgspec.json.Decoder(Row).decode
_HEADER = msgspec.json.Decoder(Header).decode


def pool_records(pool: Pool, clients: Iterable[str]) -> Iterator[tuple[bytes, bytes | None]]:
    """The rows of these clients, a tombstone for each that has left, and the pool's header."""
    name = pool.name
    for client in clients:
        row = pool.row(client)
        yield encode((name, client)), encode(row) if row else None
    yield encode((name,)), encode(pool.header())


class Snapshot:
    """The latest value of each key, gathered from a table's records. With `only`, of that one pool."""

    def __init__(self, only: str | None = None) -> None:
        self.checkpoint: Checkpoint | None = None
        self.headers: dict[str, Header] = {}
        self.rows: defaultdict[str, dict[str, Row]] = defaultdict(dict)
        self._only = only
        self._splits: dict[tuple[int, ...], tuple[int, ...]] = {}

    def add(self, key: bytes | None, value: bytes | None) -> None:
        try:
            path = _KEY.decode(key or b"")
        except ValueError:
            raise damaged_table(f"a record that stream-ws did not write, with key {brief(key)}") from None
        if not path:
            self.checkpoint = decode_checkpoint(value or b"")
        elif self._only not in (None, path[0]):
            return
        elif len(path) == 1:
            self.headers[path[0]] = decode_stored(_HEADER, value or b"")
        elif value is None:
            self.rows[path[0]].pop(path[1], None)
        else:
            row = decode_stored(_ROW, value)
            # Rows that share their equal parts make a large pool's restore a tenth smaller.
            force_setattr(row.decision, "pool", sys.intern(path[0]))
            force_setattr(row, "splits", self._splits.setdefault(row.splits, row.splits))
            self.rows[path[0]][row.decision.client] = row

    def into_pools(self, settings: Settings) -> Pools:
        """Rebuild the pools, giving up each row as it is used so that a large pool is never held twice."""
        pools = Pools(settings)
        for name, header in self.headers.items():
            pools[name] = restore_pool(name, header, _drain(self.rows.pop(name, {})), settings)
        if orphan := next((name for name, rows in self.rows.items() if rows), None):
            raise damaged_table(f"rows of pool {brief(orphan)} without its header")
        return pools


def restore_pool(name: str, header: Header, rows: Iterable[Row], settings: Settings) -> Pool:
    try:
        return Pool.restore(name, header, rows, settings.policy_of(name))
    except ValueError as error:
        raise damaged_table(f"a pool, {brief(name)}, in which {error}") from None


def _drain(rows: dict[str, Row]) -> Iterator[Row]:
    while rows:
        yield rows.popitem()[1]
