"""Where a client gets the length of a slot. With a wrong one it would transmit in other clients' slots."""

import logging

from stream_ws.client.decision_feed import DecisionFeed
from stream_ws.errors import StreamWsError
from stream_ws.processing.times import SECOND, format_duration, parse_duration

log = logging.getLogger("stream_ws")

_HOW_TO_STATE = "give the workers' slot length as slot= or --slot"


class SlotLength:
    """The length that the table states; failing that, the one that the user gave; failing that, 1s with a warning."""

    def __init__(self, feed: DecisionFeed, given: str | None) -> None:
        self._feed = feed
        self._given = None if given is None else parse_duration(given)
        self._warnings: set[str] = set()
        if self._given == 0:
            raise StreamWsError(f"a slot must be longer than {given}")
        if self._given is None and feed.forbidden:
            raise StreamWsError(f"cannot learn the slot length, because {feed.forbidden}; or else {_HOW_TO_STATE}")

    def nanoseconds(self) -> int:
        if self._feed.settings:
            stated = self._feed.settings.slot_nanoseconds
            if self._given not in (None, stated):
                ignored = format_duration(self._given or 0)
                self._warn_once(f"the workers run with slots of {format_duration(stated)}, so {ignored} is not used")
            return stated
        if self._given:
            return self._given
        self._warn_once(f"assuming slots of 1s, since no worker has stated their length yet; {_HOW_TO_STATE}")
        return SECOND

    def _warn_once(self, text: str) -> None:
        if text not in self._warnings:
            self._warnings.add(text)
            log.warning(text)
