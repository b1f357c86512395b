"""The pending bridges of a pool, and the search for an idle slot to put another in.

Bridges borrow idle slots and never change the forest, so no policy knows of them.
"""

from bisect import bisect_left, insort
from collections.abc import Iterator
from heapq import heappop, heappush
from itertools import islice

from stream_ws.scheduling.decisions import Bridge
from stream_ws.scheduling.forest import Forest
from stream_ws.scheduling.tree import Client, Node

# Bounds on the search. Past them a bridge goes to a channel of its own, which always has room.
OTHER_CHANNELS = 8
SPARE_CHANNELS = 4
PROBES = 8  # idle slots tried on one channel before looking past its last bridge


class Bridges:
    def __init__(self) -> None:
        self.owners: dict[tuple[int, int], Client] = {}  # by (channel, slot)
        self.spare: set[int] = set()  # channels busy only with a bridge
        self._slots: dict[int, list[int]] = {}  # channel -> its bridges' slots, ascending
        self._channels: list[int] = []  # the keys of `_slots`, ascending
        self._expiry: list[tuple[int, int]] = []  # a heap of (slot, channel); may name bridges already cancelled

    def book(self, bridge: Bridge, owner: Client, forest: Forest) -> None:
        channel, slot = bridge.channel, bridge.slot
        self.owners[channel, slot] = owner
        if channel not in self._slots:
            self._slots[channel] = []
            insort(self._channels, channel)
        insort(self._slots[channel], slot)
        heappush(self._expiry, (slot, channel))
        self.recount(channel, forest)

    def cancel(self, channel: int, slot: int) -> Client:
        slots = self._slots[channel]
        del slots[bisect_left(slots, slot)]
        if not slots:
            del self._slots[channel]
            del self._channels[bisect_left(self._channels, channel)]
            self.spare.discard(channel)
        owner = self.owners.pop((channel, slot))
        if len(self._expiry) > 2 * len(self.owners) + 64:  # while the slot stands still, nothing else trims the heap
            self._expiry = sorted((slot, channel) for channel, slot in self.owners)
        return owner

    def expire(self, now: int) -> None:
        """Forget the bridges before slot `now`."""
        while self._expiry and self._expiry[0][0] < now:
            slot, channel = heappop(self._expiry)
            if (channel, slot) in self.owners:
                self.cancel(channel, slot)

    def recount(self, channel: int, forest: Forest) -> None:
        """Keep `spare` true for a channel that may have opened or closed."""
        if channel in self._slots and channel not in forest.channels:
            self.spare.add(channel)
        else:
            self.spare.discard(channel)

    def spare_slots(self, start: int, end: int) -> int:
        """Channel-slots in `[start, end)` for which a channel is held only because a bridge is still to come."""
        return sum(min(self._slots[channel][-1] + 1, end) - start for channel in self.spare)

    def evict(self, leaf: Node) -> list[Client]:
        """Cancel the bridges on which a newly taken leaf lands, and return their owners."""
        channel = leaf.channel.number
        if not (slots := self._slots.get(channel)):
            return []
        firings = range(slots[0] + (leaf.offset - slots[0]) % leaf.period, slots[-1] + 1, leaf.period)
        if len(firings) < len(slots):
            hits = [slot for slot in firings if (channel, slot) in self.owners]
        else:
            hits = [slot for slot in slots if slot in firings]
        return [self.cancel(channel, slot) for slot in hits]

    def find(self, forest: Forest, new: int, old: int, start: int, due: int) -> Bridge:
        """An idle slot in `[start, due]`: the earliest on the new or old channel, else elsewhere."""
        slot = self._earliest(forest, new, start, due)
        if old != new and (sooner := self._earliest(forest, old, start, due if slot is None else slot - 1)) is not None:
            return Bridge(old, sooner)
        if slot is not None:
            return Bridge(new, slot)
        for channel in self._elsewhere(forest):
            if (slot := self._earliest(forest, channel, start, due)) is not None:
                return Bridge(channel, slot)
        above = self._channels[-1] + 1
        return Bridge(max(above, forest.highest_number() + 1), start)

    def _elsewhere(self, forest: Forest) -> Iterator[int]:
        """Open channels, those most often idle first; then the lowest closed ones; then the spare taken last."""
        yield from islice((number for period in forest.periods for number in forest.free[period]), OTHER_CHANNELS)
        yield from islice(forest.unused_numbers(), SPARE_CHANNELS)
        yield self._channels[-1]

    def _earliest(self, forest: Forest, number: int, slot: int, due: int) -> int | None:
        channel = forest.channels.get(number)
        for _ in range(PROBES):
            idle = channel.next_idle(slot) if channel else slot
            if idle is None or idle > due:
                return None
            if (number, idle) not in self.owners:
                return idle
            slot = _first_gap(self._slots[number], idle)
        slot = self._slots[number][-1] + 1
        idle = channel.next_idle(slot) if channel else slot
        return idle if idle is not None and idle <= due else None


def _first_gap(slots: list[int], taken: int) -> int:
    """The first number after `taken` that is not in the ascending `slots`."""
    start = bisect_left(slots, taken)
    run = bisect_left(range(len(slots) - start), True, key=lambda step: slots[start + step] > taken + step)
    return taken + run
