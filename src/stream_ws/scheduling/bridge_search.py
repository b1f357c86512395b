"""The search for an idle slot in which to put a bridge."""

from collections.abc import Iterator
from itertools import islice

from stream_ws.scheduling.bridges import Bridges
from stream_ws.scheduling.decisions import Bridge
from stream_ws.scheduling.forest import Forest

# Bounds on the search. Past them a bridge goes to a channel of its own, which always has room.
OTHER_CHANNELS = 4
SPARE_CHANNELS = 4
NEXT_TO_OPEN = 2  # the lowest closed channels get no bridges: placements would soon land on them
PROBES = 4  # runs of earlier bridges stepped over on one channel, before looking past its last bridge

_NEVER = 2**64


class BridgeSearch:
    """For one round, in which slots are only taken and never freed: so each channel's search resumes where it was."""

    def __init__(self, forest: Forest, bridges: Bridges, start: int) -> None:
        self._forest = forest
        self._bridges = bridges
        self._start = start
        self._reached: dict[int, int] = {}  # channel -> its earliest idle slot, when last asked

    def find(self, new: int, old: int, due: int, evicted: bool) -> Bridge:
        """The earliest idle slot on the new or old channel, if that is by `due`; else one elsewhere.

        A bridge that a placement has `evicted` tries no other open channel, where the next one would land on it too.
        """
        on_new, on_old = self._earliest(new, due), self._earliest(old, due)
        if on_new <= due or on_old <= due:
            return Bridge(new, on_new) if on_new <= on_old else Bridge(old, on_old)
        for channel in self._elsewhere(0 if evicted else OTHER_CHANNELS):
            if (slot := self._earliest(channel, due)) <= due:
                return Bridge(channel, slot)
        return Bridge(max(self._bridges.channels[-1], self._forest.highest_number()) + 1, self._start)

    def _elsewhere(self, others: int) -> Iterator[int]:
        """Open channels, those most often idle first; then low closed ones; then the highest with a bridge."""
        forest = self._forest
        yield from islice((number for period in forest.periods for number in forest.free[period]), others)
        yield from islice(forest.unused_numbers(), NEXT_TO_OPEN, NEXT_TO_OPEN + SPARE_CHANNELS)
        yield self._bridges.channels[-1]

    def _earliest(self, number: int, due: int) -> int:
        """A channel's first slot with neither a placement nor a bridge, or any slot past `due` if it has none."""
        bridges, channel = self._bridges, self._forest.channels.get(number)
        slot = self._reached.get(number, self._start)
        for probe in range(PROBES + 2):
            if channel and slot <= due:
                slot = channel.next_idle(slot) if channel.free else _NEVER
            if slot > due or (number, slot) not in bridges.owners:
                break
            slot = bridges.after_run(number, slot) if probe < PROBES else bridges.after_last(number)
        self._reached[number] = slot
        return slot
