"""The search for an idle slot in which to put a bridge."""

from typing import Final

from stream_ws.scheduling.bridges import Bridges
from stream_ws.scheduling.decisions import Bridge
from stream_ws.scheduling.forest import NO_CAP, Forest

# These bound the search of open channels. A spare channel, which is one without placements, is searched exactly.
OTHER_CHANNELS: Final = 4  # Open channels that are tried besides the client's own two.
PROBES: Final = 4  # Runs of earlier bridges that are stepped over on one channel, before looking past its last bridge.
# Under a cap the spare channels can run out, and a move is then given up, so it is worth looking harder.
CHANNELS_UNDER_CAP: Final = 64
PROBES_UNDER_CAP: Final = 64

_NEVER: Final[int] = 2**61


class BridgeSearch:
    """Finds bridges from slot `start` on, for clients that are given to it in order of their due slots.

    While it is in use, slots are taken and never freed. So the search of each channel resumes where it last stopped.
    """

    def __init__(self, forest: Forest, bridges: Bridges, start: int) -> None:
        self._forest = forest
        self._bridges = bridges
        self._start = start
        self._probes = PROBES if forest.cap == NO_CAP else PROBES_UNDER_CAP
        self._reached: dict[int, int] = {}  # For each channel, the slot before which it is known to have no room.
        self._full_spares = 0  # This many of the lowest spare channels are known to be full up to `_full_until`.
        self._full_until = -1

    def find(self, new: int, old: int, due: int, evicted: bool) -> Bridge | None:
        """An idle slot no later than `due`, if possible on the client's new or old channel. Only a cap can prevent it.

        A bridge that was `evicted` by a placement skips the other open channels, where that would soon happen again.
        """
        on_new = self._earliest(new, due)
        on_old = self._earliest(old, due)
        if min(on_new, on_old) <= due:
            return Bridge(new, on_new) if on_new <= on_old else Bridge(old, on_old)
        bridge = None if evicted else self._on_open_channel(OTHER_CHANNELS, due)
        if bridge is None:
            bridge = self._on_lowest_spare(due)
        if bridge is None:
            bridge = self._on_open_channel(CHANNELS_UNDER_CAP, due)
        return bridge

    def _on_open_channel(self, most_channels: int, due: int) -> Bridge | None:
        for channel in self._open_channels(most_channels):
            slot = self._earliest(channel, due)
            if slot <= due:
                return Bridge(channel, slot)
        return None

    def _on_lowest_spare(self, due: int) -> Bridge | None:
        if due != self._full_until:
            self._full_until = due
            self._full_spares = 0
        channel = self._forest.numbers.unused(self._full_spares)
        while channel < self._forest.cap:
            slot = self._earliest(channel, due)
            if slot <= due:
                return Bridge(channel, slot)
            self._full_spares += 1
            channel = self._forest.numbers.unused(self._full_spares)
        return None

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
        if number >= self._forest.cap:
            return _NEVER
        bridges = self._bridges
        channel = self._forest.channels.get(number)
        slot = self._reached.get(number, self._start)
        for probe in range(self._probes + 2):
            if channel is not None and slot <= due:
                slot = channel.next_idle(slot) if channel.free else _NEVER
            if slot > due or (number, slot) not in bridges.owners:
                break
            slot = bridges.after_run(number, slot) if probe < self._probes else bridges.after_last(number)
        self._reached[number] = slot
        return slot
