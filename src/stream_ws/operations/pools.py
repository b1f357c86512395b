"""Listing, configuring and closing the pools of a running deployment."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from msgspec.structs import replace

from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import Connection
from stream_ws.kafka.table_reading import stated_settings
from stream_ws.kafka.topics import require
from stream_ws.operations.requests import request
from stream_ws.operations.stored import StoredTable
from stream_ws.processing.events import WireEvent, resolve_event
from stream_ws.processing.routing import home_partition
from stream_ws.processing.settings import Clock
from stream_ws.processing.table import Snapshot
from stream_ws.scheduling.figures import Figures, figures_of
from stream_ws.scheduling.limits import brief
from stream_ws.scheduling.load import Load
from stream_ws.scheduling.refusals import Refusal
from stream_ws.scheduling.rows import Header, Row
from stream_ws.scheduling.settings import Configuration


class PoolState(NamedTuple):
    name: str
    figures: Figures
    configured: Configuration  # These are the pool's own settings. The others come from the workers' options.
    slot: int  # This is the latest slot of any round or tick.

    @classmethod
    def of(cls, name: str, header: Header, rows: Iterable[Row]) -> "PoolState":
        load = Load()
        channels = set()
        for row in rows:
            load.add(row.decision.window)
            channels.add(row.decision.channel)
        slot = max(header.tally.slot, header.latest_tick)
        return cls(name, figures_of(header, load, channels), header.configured or Configuration(), slot)


class PoolAdmin:
    """`configure` and `close` wait up to `seconds` for a worker, and raise `Refusal` if it refuses."""

    def __init__(self, connection: Connection, seconds: float) -> None:
        self._table = StoredTable.find(connection)
        require(connection, self._table.topic)
        self._seconds = seconds
        self.settings = stated_settings(connection)  # It is None until a worker has stated them.

    def pools(self) -> list[PoolState]:
        """The open pools, in the order of their names."""
        found = [state for partition in range(self._table.partitions) for state in self._read(partition)]
        return sorted(found, key=lambda state: state.name)

    def pool(self, name: str) -> PoolState:
        state = self._find(name)
        if state is None:
            raise StreamWsError(f"there is no open pool {brief(name)} under the prefix {self._table.connection.prefix}")
        return state

    def configure(self, name: str, settings: Mapping[str, Any]) -> PoolState:
        """`settings` are the fields of the event. A duration is passed on as it is, for the worker to convert."""
        self._request(name, WireEvent("configure", pool=name, **settings))
        return self.pool(name)

    def close(self, name: str) -> PoolState:
        """Returns the pool as it was just before."""
        before = self.pool(name)
        self._request(name, WireEvent("close", pool=name), before)
        return before

    def _request(self, name: str, event: WireEvent, state: PoolState | None = None) -> None:
        try:
            # Where the slot length is unknown, the shortest possible leaves it to the worker to refuse a short lease.
            resolve_event(event, self.settings.slot_nanoseconds if self.settings else 1000)
        except Refusal as refusal:
            raise StreamWsError(str(refusal)) from None
        if self.settings is None or self.settings.clock is Clock.EVENT:
            # Without a slot the event would be taken to happen today, which may be far from the pool's own time.
            state = state or self._find(name)
            event = replace(event, slot=state.slot if state else 0)
        request(self._table, name, event, self._seconds)

    def _find(self, name: str) -> PoolState | None:
        in_home = self._read(home_partition(name, self._table.partitions), name)
        return next((state for state in in_home if state.name == name), None)

    def _read(self, partition: int, only: str | None = None) -> Iterator[PoolState]:
        snapshot = Snapshot(only)
        self._table.read(partition, snapshot)
        for name, header in snapshot.headers.items():
            if not header.closed:
                yield PoolState.of(name, header, snapshot.rows[name].values())
