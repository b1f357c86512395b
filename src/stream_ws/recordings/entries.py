"""What reading a log yields."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from msgspec import Struct

from stream_ws.processing.events import Event, WireEvent
from stream_ws.processing.mapping.event_types import Skipped
from stream_ws.processing.mapping.survey import Survey


class LoggedEvent(NamedTuple):
    line: int
    event: Event


class BadRow(NamedTuple):
    line: int
    reason: str


Entry = LoggedEvent | BadRow


class WrittenEvent(Struct, gc=False):
    """An event with its durations and times as the log has them, not yet turned into slots."""

    line: int
    wire: WireEvent
    event: Event | None = None  # the same in slots, if the parser has had to work that out already


Row = WrittenEvent | Skipped | BadRow


class Parsed(NamedTuple):
    """What the parser of each form of log returns."""

    rows: Iterator[Row]
    survey: Callable[[], Survey] | None = None  # describes the first rows, in case none of them gave an event
