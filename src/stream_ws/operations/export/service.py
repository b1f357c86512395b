"""The export of a whole deployment."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum

from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import Connection
from stream_ws.kafka.topics import partition_counts
from stream_ws.operations.export.decisions import RemainingDecisions, Track, read_remaining_decisions
from stream_ws.operations.export.durations import in_durations
from stream_ws.operations.export.merging import ExportedPool, merge
from stream_ws.operations.export.table import RemainingTable, read_remaining_table
from stream_ws.operations.export.waiting import Backlog
from stream_ws.operations.stored import StoredTable
from stream_ws.processing.events import Event, WireEvent
from stream_ws.processing.mapping.keys import KeyFormat
from stream_ws.processing.times import SECOND, format_duration
from stream_ws.scheduling.limits import brief


class Source(StrEnum):
    BOTH = "both"
    TABLE = "table"
    DECISIONS = "decisions"


@dataclass
class Export:
    pools: list[ExportedPool]
    waiting: list[Event]  # No worker has scheduled these yet.
    slot_length: int | None  # It is None if neither the table nor the user has stated it.
    remarks: list[str]  # What the operator should know, though the list of clients is right.
    doubts: list[str]  # Why the list of clients may be wrong.

    def events(self, with_waiting: bool = False, durations: bool = False) -> Iterator[Event | WireEvent]:
        """The log. Both options turn slots into time or back, so they need the slot length."""
        if self.slot_length is None and (durations or (with_waiting and self.waiting)):
            raise StreamWsError("no table states how long the old deployment's slots were: give its --slot")
        for event in self._events_in_slots(with_waiting):
            yield in_durations(event, self.slot_length) if durations and self.slot_length else event

    def _events_in_slots(self, with_waiting: bool) -> Iterator[Event]:
        for pool in self.pools:
            yield from pool.events()
        if with_waiting:
            yield from self.waiting


def export(
    connection: Connection,
    source: Source = Source.BOTH,
    only: str | None = None,
    slot_length: int | None = None,
    track: Track = iter,
    key_format: KeyFormat = KeyFormat.TEXT,
) -> Export:
    """Read a deployment, and change nothing in it. `only` names one pool. `slot_length` is for when no table has it."""
    topics = connection.topics
    stored = StoredTable.find(connection)
    if not stored.partitions and topics.allocations not in partition_counts(connection):
        raise StreamWsError(
            f"there is neither {stored.topic} nor {topics.allocations} at {connection.servers}, "
            "so there is nothing to export from: check --prefix"
        )
    decisions = RemainingDecisions() if source is Source.TABLE else read_remaining_decisions(connection, track)
    table = RemainingTable() if source is Source.DECISIONS else read_remaining_table(stored)
    if source is Source.TABLE and not table.checkpoints and not table.pools:
        raise StreamWsError(f"{stored.topic} is missing or empty: leave out --from table, to read the decisions")
    slot_length = _slot_length(table, slot_length)

    names = sorted(name for name in table.pools.keys() | decisions.pools.keys() if only in (None, name))
    pools = [merge(name, table.pools.get(name), decisions.pools.get(name)) for name in names]
    backlog = Backlog(connection, table.checkpoints)
    waiting = [event for event in backlog.events(slot_length or SECOND, key_format) if only in (None, event.pool)]
    if only is not None and not pools and not waiting:
        raise StreamWsError(f"nothing is known of a pool {brief(only)} under the prefix {connection.prefix}")

    remarks = [*table.damage, *_remarks(pools)]
    doubts = [f"pool {brief(pool.name)}: {doubt}" for pool in pools for doubt in pool.doubts]
    table_has_losses = table.damage or not table.checkpoints or not all(pool.table_is_current for pool in pools)
    decisions_have_losses = not decisions.whole or (backlog.any_scheduled and not decisions.pools)
    if table_has_losses and decisions_have_losses:
        doubts.append("whole pools may be missing, since neither the table nor the decisions could be read in full")
    pools = [pool for pool in pools if pool.clients or pool.configured]
    return Export(pools, waiting, slot_length, remarks, doubts + backlog.doubts)


def _slot_length(table: RemainingTable, given: int | None) -> int | None:
    for checkpoint in table.checkpoints.values():
        stored = checkpoint.ground.slot_nanoseconds
        if given not in (None, stored):
            raise StreamWsError(
                f"the table was written with --slot {format_duration(stored)}: leave out --slot, which here means "
                "the old deployment's, and give --durations if the new one has another"
            )
        return stored
    return given


def _remarks(pools: list[ExportedPool]) -> Iterator[str]:
    rebuilt = [pool for pool in pools if not pool.table_is_current]
    if rebuilt:
        yield (
            f"the table lacks the present state of {len(rebuilt):,} of the {len(pools):,} pools, such as "
            f"{brief(rebuilt[0].name)}, so their clients were rebuilt with the decisions that remain"
        )
        yield (
            "decisions do not state a pool's cap, lease or policy, nor a client's stay or own lease, so in those pools "
            "these are missing or may be outdated: set the former again with `stream-ws pool configure`"
        )
    for options in sorted({" ".join(pool.options) for pool in pools if pool.options}):
        yield f"the old workers ran with {options}, which is not in the log: give it to the new workers too"
