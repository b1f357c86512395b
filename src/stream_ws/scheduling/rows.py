"""A pool's whole state as plain values: one header, and one row per client. Every index is rebuilt from these."""

from msgspec import Struct

from stream_ws.scheduling.decisions import Placing
from stream_ws.scheduling.figures import Tally
from stream_ws.scheduling.policies import PolicySettings

FORMAT_VERSION = 1


class Header(Struct, frozen=True):
    version: int
    policy: PolicySettings  # the one that made the layout
    tally: Tally
    memory: dict[str, float]  # what the policy knows beyond the layout


class Row(Struct, frozen=True, gc=False, omit_defaults=True):
    version: int
    decision: Placing
    due: int
    splits: tuple[int, ...] = ()  # from the root down, since 6 may be 2 x 3 or 3 x 2; left out if all are 2
    earlier: tuple[Placing, ...] = ()
