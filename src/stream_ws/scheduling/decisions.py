"""What a pool tells its clients. These types are also the wire format of the allocations topic.

A decision replaces all earlier ones of its client from `from_slot` on, a pending bridge included.
"""

from typing import ClassVar, Literal

from msgspec import Struct
from msgspec.json import Decoder

Reason = Literal["expired", "closed"]


class Bridge(Struct, frozen=True, gc=False):
    """One extra transmission that keeps a moved client within its window."""

    channel: int
    slot: int


class Assignment(Struct, frozen=True, gc=False, tag_field="type", tag=str.lower):
    """From `from_slot` on, transmit on `channel` in every slot `s` with `s % period == offset`, and on the bridge."""

    type: ClassVar[str]

    pool: str
    seq: int
    round: int
    client: str
    window: int
    channel: int
    previous_channel: int | None
    period: int
    offset: int
    from_slot: int
    bridge: Bridge | None


class Allocation(Assignment, frozen=True):
    """A client's first placement."""

    type = "allocation"


class Reallocation(Assignment, frozen=True):
    """A move to another channel."""

    type = "reallocation"


class Retime(Assignment, frozen=True):
    """A new period, offset, window or bridge on the same channel."""

    type = "retime"


class Release(Struct, frozen=True, gc=False, tag_field="type", tag="release", omit_defaults=True):
    """The client has left, and transmits no more from `from_slot` on."""

    type: ClassVar[str] = "release"

    pool: str
    seq: int
    round: int
    client: str
    previous_channel: int
    from_slot: int
    reason: Reason | None = None  # Only a release that no departure caused has one.


Placing = Allocation | Reallocation | Retime
Decision = Allocation | Reallocation | Retime | Release

DECISION_DECODER: Decoder[Decision] = Decoder(Decision)
