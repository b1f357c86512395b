"""A pool's whole state as plain values: one header, and one row for each client. Every index is rebuilt from these.

A field that has a default was added after format 1, or is rarely needed, and is left out while it has it.
"""

from typing import Final

from msgspec import Struct

from stream_ws.scheduling.decisions import Placing
from stream_ws.scheduling.policies import PolicySettings
from stream_ws.scheduling.settings import Configuration
from stream_ws.scheduling.tally import Counts, Tally

FORMAT_VERSION: Final = 1


class Header(Struct, frozen=True, omit_defaults=True):
    """All of a pool's state that belongs to no single client."""

    version: int
    policy: PolicySettings  # The policy that made the layout.
    tally: Tally
    memory: dict[str, float]  # What the policy knows beyond the layout.
    counts: Counts | None = None
    max_channels: int | None = None  # The cap in force, whether an option or a `configure` set it.
    lease: int | None = None  # The lease in force, in slots.
    configured: Configuration | None = None
    latest_tick: int = 0
    latest_renewal: int = 0
    leases_from: int = 0  # The slot in which all leases last started afresh.
    closed: bool = False
    guarded: bool = False  # Whether the pool has ever held something that workers of format 1 do not know.


class Row(Struct, frozen=True, gc=False, omit_defaults=True):
    """An active client."""

    version: int
    decision: Placing  # The latest one.
    due: int  # The last slot in which the client may make its first transmission under that decision.
    # How the leaf's ancestors are split, from the root down, since a period of 6 may be 2 x 3 or 3 x 2. It is left out
    # if they are all split in two.
    splits: tuple[int, ...] = ()
    earlier: tuple[Placing, ...] = ()  # The decisions that stay in force until `decision` starts.
    stay: str | None = None
    heard: int = 0  # The slot of the client's latest arrival, in a pool that has a lease.
    lease: int = 0  # The client's own lease in slots, if it has one.
