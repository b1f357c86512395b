"""One pool's active clients, from what remains of its rows and of its decisions."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from stream_ws.operations.export.decisions import LastWord, PoolHistory
from stream_ws.operations.export.table import StoredPool
from stream_ws.processing.events import Event


class ActiveClient(NamedTuple):
    window: int
    name: str


@dataclass
class ExportedPool:
    name: str
    slot: int  # The pool's clock stood here. A new deployment on the event clock must go on from it.
    clients: list[ActiveClient] = field(default_factory=list)
    table_is_current: bool = False
    doubts: list[str] = field(default_factory=list)  # Each says why the list of clients may be wrong.

    def events(self) -> Iterator[Event]:
        """The events that rebuild the pool."""
        # The shortest windows come first, because they are the hardest to fit into a pool that is nearly full.
        for client in sorted(self.clients):
            yield Event("arrival", self.name, client.name, client.window, self.slot)


def merge(name: str, stored: StoredPool | None, history: PoolHistory | None) -> ExportedPool:
    """The decisions must have been read before the table, or a running worker would make the table seem behind."""
    stored = stored or StoredPool(header=None, rows={}, whole=False)
    history = history or PoolHistory()
    table_seq = stored.header.tally.seq if stored.header else 0
    latest = {client: LastWord(row.decision.seq, row.decision.window) for client, row in stored.rows.items()}

    pool = ExportedPool(name, slot=history.from_slot, table_is_current=stored.whole and table_seq >= history.seq)
    if stored.header and table_seq >= history.seq:
        pool.slot = stored.header.tally.slot
    for client, last in history.clients.items():
        table_knows_better = stored.whole and last.seq <= table_seq
        is_news = client not in latest or last.seq > latest[client].seq
        if is_news and not table_knows_better:
            latest[client] = last
    windows = history.forgotten | {client: last.window for client, last in latest.items()}
    pool.clients = [ActiveClient(window, client) for client, window in windows.items() if window]
    pool.doubts = list(_doubts(history, table_seq, stored.whole))
    return pool


def _doubts(history: PoolHistory, table_seq: int, table_is_whole: bool) -> Iterator[str]:
    known_up_to = table_seq if table_is_whole else 0
    if history.unbroken_from > known_up_to + 1:
        yield (
            f"decisions before seq {history.unbroken_from} are gone, so a client that has had no decision since "
            "then may be missing, or may have left"
        )
    elif table_seq > max(known_up_to, history.seq):
        yield f"rows may be lost, and no decision after seq {history.seq} was read, so clients may be missing"
    if history.forgotten:
        yield (
            f"its decisions began again at seq 1, and {len(history.forgotten):,} of its clients are from before that, "
            "so their departures would have been refused"
        )
