"""One pool's active clients, from what remains of its rows and of its decisions."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec import UNSET, to_builtins

from stream_ws.operations.export.decisions import LastWord, PoolHistory
from stream_ws.operations.export.table import StoredPool
from stream_ws.processing.events import Event
from stream_ws.scheduling.leases import FOREVER
from stream_ws.scheduling.rows import Header, Row
from stream_ws.scheduling.settings import OFF, Configuration


class ActiveClient(NamedTuple):
    window: int
    name: str
    stay: str | None = None
    lease: int = 0  # This is the client's own lease in slots, if it has one.


@dataclass
class ExportedPool:
    name: str
    slot: int  # The pool's clock stood here. A new deployment on the event clock must go on from it.
    clients: list[ActiveClient] = field(default_factory=list)
    configured: Configuration | None = None  # These are the pool's own settings.
    options: list[str] = field(default_factory=list)  # These options of the old workers were in force in the pool.
    table_is_current: bool = False
    doubts: list[str] = field(default_factory=list)  # Each says why the list of clients may be wrong.

    def events(self) -> Iterator[Event]:
        """The events that rebuild the pool."""
        if self.configured:
            yield Event("configure", self.name, slot=self.slot, **to_builtins(self.configured))
        # The shortest windows come first, because they are the hardest to fit into a pool that is nearly full.
        for client in sorted(self.clients):
            lease = OFF if client.lease == FOREVER else client.lease or UNSET
            yield Event("arrival", self.name, client.name, client.window, self.slot, client.stay, lease)


def merge(name: str, stored: StoredPool | None, history: PoolHistory | None) -> ExportedPool:
    """The decisions must have been read before the table, or a running worker would make the table seem behind."""
    stored = stored or StoredPool(header=None, rows={}, whole=False)
    history = history or PoolHistory()
    table_seq = stored.header.tally.seq if stored.header else 0
    is_behind = table_seq < history.seq
    pool = ExportedPool(name, slot=history.from_slot, table_is_current=stored.whole and not is_behind)
    header = stored.header
    if header and not is_behind:
        pool.slot = max(header.tally.slot, header.latest_tick, header.latest_renewal)
    if header and history.closed_at <= table_seq:
        pool.configured = header.configured
        pool.options = _options_in_force(header)
    # A table that is behind may hold outdated stays, which would make true departures look stale.
    rows = {} if is_behind else stored.rows
    windows = history.forgotten | _latest_windows(stored, history, table_seq)
    pool.clients = [_active(client, window, rows.get(client)) for client, window in windows.items() if window]
    pool.doubts = list(_doubts(history, table_seq, stored.whole))
    return pool


def _latest_windows(stored: StoredPool, history: PoolHistory, table_seq: int) -> dict[str, int]:
    """Each client's window by the later of its row and its last decision. It is 0 if the client was released."""
    latest = {client: LastWord(row.decision.seq, row.decision.window) for client, row in stored.rows.items()}
    for client, last in history.clients.items():
        table_knows_better = stored.whole and last.seq <= table_seq
        is_news = client not in latest or last.seq > latest[client].seq
        if is_news and not table_knows_better:
            latest[client] = last
    return {client: last.window for client, last in latest.items()}


def _active(client: str, window: int, row: Row | None) -> ActiveClient:
    return ActiveClient(window, client, row.stay, row.lease) if row else ActiveClient(window, client)


def _options_in_force(header: Header) -> list[str]:
    configured = header.configured or Configuration()
    options = []
    if header.max_channels and configured.max_channels is None:
        options.append(f"--max-channels {header.max_channels}")
    if header.lease and configured.lease is None:
        options.append(f"--lease {header.lease}")
    return options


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
