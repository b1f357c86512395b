"""Schedules periodic clients on shared channels.

`Pool` is the scheduler. `Timetable` and `Follower` are for programs that obey its decisions.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from stream_ws.client.timetable import SequenceGap, Timetable, Transmission
from stream_ws.errors import StreamWsError
from stream_ws.processing.settings import Settings
from stream_ws.scheduling.decisions import Decision
from stream_ws.scheduling.limits import Refusal
from stream_ws.scheduling.policies import PolicySettings
from stream_ws.scheduling.pool import Pool

if TYPE_CHECKING:
    from stream_ws.client.follower import Follower
    from stream_ws.client.notices import Gap, Late, Refused

__all__ = [
    "Decision",
    "Follower",
    "Gap",
    "Late",
    "PolicySettings",
    "Pool",
    "Refusal",
    "Refused",
    "SequenceGap",
    "Settings",
    "StreamWsError",
    "Timetable",
    "Transmission",
]

_NEED_KAFKA = {"Follower": "follower", "Gap": "notices", "Late": "notices", "Refused": "notices"}


def __getattr__(name: str) -> object:
    """Import Kafka's client only for those who use it."""
    if name not in _NEED_KAFKA:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"stream_ws.client.{_NEED_KAFKA[name]}"), name)
