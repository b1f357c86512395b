"""A pool's changes as records of the table. `table.py` describes the keys, and reads the records back."""

from collections.abc import Iterable, Iterator
from typing import Final

from stream_ws.processing.events import encode
from stream_ws.processing.output import PoolOutput
from stream_ws.processing.records import Outgoing
from stream_ws.processing.rollback_guard import guard_record
from stream_ws.scheduling.client_rows import row_of
from stream_ws.scheduling.pool import Pool

FAREWELL_HEADER: Final = "last-decisions"


def pool_records(pool: Pool, clients: Iterable[str]) -> Iterator[tuple[bytes, bytes | None]]:
    """The rows of these clients, a tombstone for each that has left, and the pool's header."""
    name = pool.name
    active = pool.lifecycle.schedule.clients
    for client_name in clients:
        client = active.get(client_name)
        yield encode((name, client_name)), None if client is None else encode(row_of(client))
    header = pool.header()
    if header.guarded:
        yield guard_record(name, pool.needs_guard())
    yield encode((name,)), encode(header)


def farewell_records(name: str, changes: PoolOutput) -> list[Outgoing]:
    """Tombstones for the clients that still transmit until their releases start, each with its last decisions.

    Those ride in a header, so that a reader that starts meanwhile learns them, and yet the row is gone for good.
    These records are written first, because such a client may have come back and have a row again.
    """
    return [
        Outgoing(encode((name, decisions[0].client)), None, [(FAREWELL_HEADER, encode(decisions))])
        for decisions in changes.farewells
    ]


def rows_to_write(pool: Pool, changes: PoolOutput) -> set[str]:
    """The clients that `pool_records` is to cover, once `farewell_records` has been written."""
    gone = {decisions[0].client for decisions in changes.farewells if decisions[0].client not in pool}
    return changes.touched - gone if gone else changes.touched
