"""Schedules periodic clients on shared channels.

`join` makes a program one of those clients. `Follower` and `Timetable` tell who transmits when.
`Pool` is the scheduler itself.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from stream_ws import former_names  # noqa: F401
from stream_ws.client.errors import Dismissed, NoAnswer, NoRoom
from stream_ws.client.timetable import SequenceGap, Timetable, Transmission
from stream_ws.errors import StreamWsError
from stream_ws.processing.settings import Settings
from stream_ws.scheduling.decisions import Decision
from stream_ws.scheduling.limits import Refusal
from stream_ws.scheduling.policies import PolicySettings
from stream_ws.scheduling.pool import Pool

if TYPE_CHECKING:
    from stream_ws.client.follower import Follower
    from stream_ws.client.members.asynchronous import AsyncMember
    from stream_ws.client.members.blocking import Member
    from stream_ws.client.members.joining import join
    from stream_ws.client.members.turns import Turn
    from stream_ws.client.notices import Expired, Gap, Lapsed, Late, Missed, Refused

__all__ = [
    "AsyncMember",
    "Decision",
    "Dismissed",
    "Expired",
    "Follower",
    "Gap",
    "Lapsed",
    "Late",
    "Member",
    "Missed",
    "NoAnswer",
    "NoRoom",
    "PolicySettings",
    "Pool",
    "Refusal",
    "Refused",
    "SequenceGap",
    "Settings",
    "StreamWsError",
    "Timetable",
    "Transmission",
    "Turn",
    "join",
]

# These names are imported on first use, each from its module in `stream_ws.client`.
_NEED_KAFKA = {
    "AsyncMember": "members.asynchronous",
    "Follower": "follower",
    "Member": "members.blocking",
    "Turn": "members.turns",
    "join": "members.joining",
    **dict.fromkeys(("Expired", "Gap", "Lapsed", "Late", "Missed", "Refused"), "notices"),
}


def __getattr__(name: str) -> object:
    """Import Kafka's client only for those who use it."""
    if name not in _NEED_KAFKA:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"stream_ws.client.{_NEED_KAFKA[name]}"), name)
