"""The bodies of requests and answers. The OpenAPI description is made from these types and their docstrings."""

from typing import Any

from msgspec import Struct

from stream_ws.gateway.recent import Incident
from stream_ws.processing.settings import Clock
from stream_ws.scheduling.decisions import Decision, Placing
from stream_ws.scheduling.figures import Figures


class Arrival(Struct):
    """`window` and `lease` are slots or durations. `slot` or `time` dates the event, for the event clock."""

    window: int | float | str
    lease: int | float | str | None = None
    stay: str | int | None = None
    slot: int | None = None
    time: int | float | str | None = None


class Now(Struct):
    """The slot under way, and the gateway's Unix time. On the event clock, `slot` is the pool's latest event's."""

    slot: int
    slot_seconds: float
    clock: Clock
    time: float


class PlannedTransmission(Struct):
    """`time` is the Unix time at which the slot begins."""

    slot: int
    channel: int
    time: float


class ClientAnswer(Struct):
    """The decision in force and those still to take effect, as of the pool's `seq`. A stream can resume from that."""

    pool: str
    client: str
    seq: int
    now: Now
    decisions: list[Decision]
    transmissions: list[PlannedTransmission]


class ClientList(Struct):
    """The latest decisions of the first matching clients by name. `total` counts all that match."""

    total: int
    clients: list[Placing]


class PoolSummary(Struct):
    pool: str
    clients: int
    channels: int
    lower_bound: int
    load: float
    max_channels: int | None


class PoolList(Struct):
    pools: list[PoolSummary]


class PoolAnswer(Figures, frozen=True, kw_only=True):
    """A pool's figures and settings. `lease` is in slots."""

    pool: str
    seq: int
    now: Now


class SlotAnswer(Struct):
    """`channels` maps a channel's number to the client that sends on it. `bridges` lists those that carry a bridge."""

    pool: str
    slot: int
    channels: dict[int, str]
    bridges: list[int]


class GridRow(Struct):
    """One channel: its sender in each slot of the grid, and the positions at which that is a bridge."""

    channel: int
    clients: int
    fill: float
    senders: list[str | None]
    bridges: list[int]


class Overview(Struct):
    """All that the live page shows of a pool. `fills` has an entry for each channel up to the highest in use."""

    figures: Any  # This is a `PoolAnswer` or a `PoolSummary`. msgspec cannot describe a union of untagged types.
    now: Now
    fills: list[float]
    rows: list[GridRow]
    moves: list[Incident]
    refusals: list[Incident]
    expiries: list[Incident]


class Health(Struct):
    status: str
