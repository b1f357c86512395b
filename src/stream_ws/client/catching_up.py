"""Timetables for a reader that starts late, when old decisions may have expired.

Note a place in the allocations topic first, then read the table, then follow from that place. Everything before the
place is committed, so the table has it; whatever after it the table has too is dropped by its `seq`.
"""

from collections.abc import Iterable, Iterator

from stream_ws.client.timetable import SequenceGap, Timetable
from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import Connection
from stream_ws.kafka.recording import recorded_decisions
from stream_ws.kafka.table_reading import read_table, stored_settings
from stream_ws.kafka.topics import has_records, partition_counts, require
from stream_ws.processing.fixed_settings import FixedSettings
from stream_ws.processing.routing import home_partition
from stream_ws.processing.table import Snapshot


def table_partitions(connection: Connection) -> int:
    """0 where the Faust engine runs, which keeps no table for readers."""
    if has_records(connection, connection.topics.faust_table):
        return 0
    return partition_counts(connection).get(connection.topics.schedule, 0)


def deployment_settings(connection: Connection) -> FixedSettings | None:
    """None with the Faust engine, and before the first event."""
    partitions = table_partitions(connection)
    return stored_settings(connection, partitions) if partitions else None


def load(timetable: Timetable, snapshot: Snapshot) -> None:
    if header := snapshot.headers.get(timetable.pool or ""):
        rows = snapshot.rows[timetable.pool or ""].values()
        decisions = (decision for row in rows for decision in (*row.earlier, row.decision))
        timetable.reset(decisions, header.tally.seq, header.tally.from_slot)


def current_timetables(connection: Connection, only: str | None = None) -> Iterator[Timetable]:
    """Every pool as committed now, or only one."""
    require(connection, connection.topics.allocations)
    if not (partitions := table_partitions(connection)):
        yield from _from_the_stream(connection, only)
        return
    for partition in range(partitions) if only is None else [home_partition(only, partitions)]:
        read_table(connection, partition, snapshot := Snapshot(only))
        for pool in snapshot.headers:
            load(timetable := Timetable(pool), snapshot)
            yield timetable


def _from_the_stream(connection: Connection, only: str | None) -> Iterable[Timetable]:
    timetables: dict[str, Timetable] = {}
    for decision in recorded_decisions(connection):
        if only in (None, decision.pool):
            timetable = timetables.setdefault(decision.pool, Timetable(decision.pool))
            try:
                timetable.apply(decision)
            except SequenceGap as gap:
                raise StreamWsError(f"decisions have expired, and the Faust engine keeps no table: {gap}") from None
            timetable.forget_before(decision.from_slot)
    return timetables.values()
