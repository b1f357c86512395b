"""What remains of the table. A worker stops at the first damaged record, but an export saves all that it can."""

from dataclasses import dataclass, field

from stream_ws.kafka.reading import spans
from stream_ws.operations.stored import StoredTable
from stream_ws.processing.checkpoint import Checkpoint
from stream_ws.processing.table import Snapshot
from stream_ws.scheduling.rows import Header, Row


@dataclass
class StoredPool:
    header: Header | None
    rows: dict[str, Row]
    whole: bool  # Its partition shows no sign of loss, so a client without a row has left.


@dataclass
class RemainingTable:
    pools: dict[str, StoredPool] = field(default_factory=dict)
    checkpoints: dict[int, Checkpoint] = field(default_factory=dict)  # Only the partitions in use have one.
    damage: list[str] = field(default_factory=list)  # Each sentence names something that was lost or unreadable.


def read_remaining_table(stored: StoredTable) -> RemainingTable:
    table = RemainingTable()
    for partition, span in spans(stored.connection, stored.topic, range(stored.partitions)).items():
        snapshot = Snapshot(forgiving=True)
        stored.read(partition, snapshot)
        place = f"{stored.topic} partition {partition}"
        if span.start > 0:  # Compaction leaves the first offset at 0. Only deletion and retention move it.
            table.damage.append(f"records were deleted from {place}")
        if snapshot.unreadable:
            table.damage.append(f"skipped {snapshot.unreadable:,} of the records in {place}: {snapshot.first_damage}")
        if snapshot.checkpoint and snapshot.checkpoint.in_use:
            table.checkpoints[partition] = snapshot.checkpoint
        whole = span.start == 0 and not snapshot.unreadable
        for name in snapshot.headers.keys() | snapshot.rows.keys():
            header = snapshot.headers.get(name)
            table.pools[name] = StoredPool(header, snapshot.rows[name], whole and header is not None)
    return table
