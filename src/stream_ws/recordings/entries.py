"""What reading a log yields."""

from typing import NamedTuple

from stream_ws.processing.events import Event


class LoggedEvent(NamedTuple):
    line: int
    event: Event


class BadRow(NamedTuple):
    line: int
    reason: str


Entry = LoggedEvent | BadRow
