"""What remains of the table. A worker stops at the first damaged record, but an export saves all that it can."""

from dataclasses import dataclass, field
from typing import Any

from stream_ws.errors import StreamWsError
from stream_ws.kafka.reading import spans
from stream_ws.operations.stored import StoredTable
from stream_ws.processing.checkpoint import Checkpoint
from stream_ws.processing.fixed_settings import START_AFRESH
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


class _ForgivingSnapshot(Snapshot):
    """Notes a record that it cannot read, and goes on."""

    def __init__(self) -> None:
        super().__init__()
        self.unreadable = 0
        self.first_cause = ""

    def add(self, *record: Any) -> None:
        try:
            super().add(*record)
        except StreamWsError as error:
            self.unreadable += 1
            self.first_cause = self.first_cause or str(error).removesuffix(f": {START_AFRESH}")


def read_remaining_table(stored: StoredTable) -> RemainingTable:
    table = RemainingTable()
    for partition, span in spans(stored.connection, stored.topic, range(stored.partitions)).items():
        snapshot = _ForgivingSnapshot()
        stored.read(partition, snapshot)
        place = f"{stored.topic} partition {partition}"
        if span.start > 0:  # Compaction leaves the first offset at 0. Only deletion and retention move it.
            table.damage.append(f"records were deleted from {place}")
        if snapshot.unreadable:
            table.damage.append(f"skipped {snapshot.unreadable:,} of the records in {place}: {snapshot.first_cause}")
        if snapshot.checkpoint and snapshot.checkpoint.in_use:
            table.checkpoints[partition] = snapshot.checkpoint
        whole = span.start == 0 and not snapshot.unreadable
        for name in snapshot.headers.keys() | snapshot.rows.keys():
            header = snapshot.headers.get(name)
            table.pools[name] = StoredPool(header, snapshot.rows[name], whole and header is not None)
    return table
