"""Timetables from the table, for a reader that starts late, when old decisions may have expired."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from stream_ws.client.timetable import SequenceGap, Timetable
from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import Connection
from stream_ws.kafka.metadata import NotAllowed
from stream_ws.kafka.recording import recorded_decisions
from stream_ws.kafka.table_reading import read_table, stated_settings
from stream_ws.kafka.topics import has_records, partition_counts, require
from stream_ws.processing.fixed_settings import FixedSettings
from stream_ws.processing.routing import home_partition
from stream_ws.processing.table import Snapshot


class StoredPool(NamedTuple):
    """A pool's timetable and settings. Where there is no table to read, the settings are unknown."""

    timetable: Timetable
    max_channels: int | None = None
    lease: int | None = None  # This is in slots.
    is_closed: bool = False


def table_partitions(connection: Connection) -> int:
    """The table's partition count, or 0 if there is no table to read.

    The Faust engine keeps none that others can read, and Kafka does not list one that this user may not describe.
    """
    if has_records(connection, connection.topics.faust_table):
        return 0
    return partition_counts(connection).get(connection.topics.schedule, 0)


def deployment_settings(connection: Connection) -> FixedSettings | None:
    """The slot length and the clock. None if no worker has stated them yet, or if this user may not read them."""
    try:
        return stated_settings(connection)
    except NotAllowed:
        return None


def read_snapshot(connection: Connection, partition: int, only: str | None) -> Snapshot:
    snapshot = Snapshot(only)
    read_table(connection, partition, snapshot)
    return snapshot


def load(timetable: Timetable, snapshot: Snapshot) -> None:
    """Replace what the timetable holds with its pool's rows. A pool that the snapshot lacks is empty."""
    pool = timetable.pool or ""
    header = snapshot.headers.get(pool)
    if header is None:
        timetable.reset((), seq=0, from_slot=0)
        return
    decisions = [decision for row in snapshot.rows[pool].values() for decision in (*row.earlier, row.decision)]
    # A client that has just departed has no row, but it transmits until its release takes effect.
    departed = [decision for last_decisions in snapshot.departed[pool] for decision in last_decisions]
    timetable.reset([*decisions, *departed], header.tally.seq, header.tally.from_slot)


def current_pools(connection: Connection, only: str | None = None) -> Iterator[StoredPool]:
    """Every pool as it is committed now, or only one."""
    require(connection, connection.topics.allocations)
    partitions = table_partitions(connection)
    if not partitions:
        yield from map(StoredPool, timetables_from_decisions(connection, only))
        return
    for snapshot in snapshots(connection, partitions, only):
        for pool, header in snapshot.headers.items():
            timetable = Timetable(pool)
            load(timetable, snapshot)
            yield StoredPool(timetable, header.max_channels, header.lease, header.closed)


def current_timetables(connection: Connection, only: str | None = None) -> Iterator[Timetable]:
    return (stored.timetable for stored in current_pools(connection, only))


def snapshots(connection: Connection, partitions: int, only: str | None) -> Iterator[Snapshot]:
    """Each partition of the table, or just the one that holds the pool `only`."""
    for partition in range(partitions) if only is None else [home_partition(only, partitions)]:
        yield read_snapshot(connection, partition, only)


def timetables_from_decisions(connection: Connection, only: str | None) -> Iterable[Timetable]:
    """For when there is no table to read. It takes every decision since the first."""
    timetables: dict[str, Timetable] = {}
    for decision in recorded_decisions(connection):
        if only in (None, decision.pool):
            timetable = timetables.setdefault(decision.pool, Timetable(decision.pool))
            try:
                timetable.apply(decision)
            except SequenceGap as gap:
                raise StreamWsError(f"decisions have expired, and there is no table to read instead: {gap}") from None
            timetable.forget_before(decision.from_slot)
    return timetables.values()
