"""The search for an idle slot in which to put a bridge."""

from typing import Final

from stream_ws.scheduling.bridges import Bridges
from stream_ws.scheduling.decisions import Bridge
from stream_ws.scheduling.forest import Forest

# These bound the search. Past them a bridge goes to a channel of its own, which always has room.
OTHER_CHANNELS: Final = 4  # Open channels that are tried besides the client's own two.
SPARE_CHANNELS: Final = 4
NEXT_TO_OPEN: Final = 2  # The lowest closed channels get no bridges, because placements would soon land on them.
PROBES: Final = 4  # Runs of earlier bridges that are stepped over on one channel, before looking past its last bridge.

_NEVER: Final = 2**61


class BridgeSearch:
    """Finds bridges from slot `start` on, for clients that are given to it in order of their due slots.

    While it is in use, slots are taken and never freed. So the search of each channel resumes where it last stopped.
    """

    def __init__(self, forest: Forest, bridges: Bridges, start: int) -> None:
        self._forest = forest
        self._bridges = bridges
        self._start = start
        self._reached: dict[int, int] = {}  # For each channel, the slot before which it is known to have no room.

    def find(self, new: int, old: int, due: int, evicted: bool) -> Bridge:
        """The earliest idle slot on the client's new or old channel if that is no later than `due`, else one elsewhere.

        A bridge that was `evicted` by a placement skips the other open channels, where that would soon happen again.
        """
        on_new = self._earliest(new, due)
        on_old = self._earliest(old, due)
        if min(on_new, on_old) <= due:
            return Bridge(new, on_new) if on_new <= on_old else Bridge(old, on_old)
        others = [] if evicted else self._open_channels(OTHER_CHANNELS)
        spares = [self._forest.numbers.unused(NEXT_TO_OPEN + rank) for rank in range(SPARE_CHANNELS)]
        for channel in [*others, *spares, *self._bridges.channels[-1:]]:
            slot = self._earliest(channel, due)
            if slot <= due:
                return Bridge(channel, slot)
        return Bridge(max(self._bridges.channels[-1] + 1, self._forest.numbers.end), self._start)

    def _open_channels(self, most: int) -> list[int]:
        """Open channels that have a free leaf. Those with the shortest periods come first, as they are idle soonest."""
        found: list[int] = []
        for period in self._forest.periods:
            found += self._forest.free[period][: most - len(found)]
            if len(found) == most:
                break
        return found

    def _earliest(self, number: int, due: int) -> int:
        """A channel's first slot that has neither a placement nor a bridge, or a slot after `due` if none is found."""
        bridges = self._bridges
        channel = self._forest.channels.get(number)
        slot = self._reached.get(number, self._start)
        for probe in range(PROBES + 2):
            if channel is not None and slot <= due:
                slot = channel.next_idle(slot) if channel.free else _NEVER
            if slot > due or (number, slot) not in bridges.owners:
                break
            slot = bridges.after_run(number, slot) if probe < PROBES else bridges.after_last(number)
        self._reached[number] = slot
        return slot
