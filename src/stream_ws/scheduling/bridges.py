"""The pending bridges of a pool. They borrow idle slots and never change the forest, so no policy knows of them."""

from bisect import bisect_left, insort
from heapq import heappop, heappush

from stream_ws.scheduling.decisions import Bridge
from stream_ws.scheduling.forest import Forest
from stream_ws.scheduling.tree import Client, Node


class Bridges:
    def __init__(self) -> None:
        self.owners: dict[tuple[int, int], Client] = {}  # by (channel, slot)
        self.channels: list[int] = []  # those with a bridge, ascending
        self.spare: set[int] = set()  # channels busy only with a bridge
        self.slots: dict[int, list[int]] = {}  # channel -> its bridges' slots, ascending
        self._expiry: list[tuple[int, int]] = []  # a heap of (slot, channel); may name bridges already cancelled

    def book(self, bridge: Bridge, owner: Client, forest: Forest) -> None:
        channel, slot = bridge.channel, bridge.slot
        self.owners[channel, slot] = owner
        if slots := self.slots.get(channel):
            insort(slots, slot)
        else:
            self.slots[channel] = [slot]
            insort(self.channels, channel)
            self.recount(channel, forest)
        heappush(self._expiry, (slot, channel))
        if len(self._expiry) > 2 * len(self.owners) + 64:  # while the slot stands still, nothing else trims the heap
            self._expiry = sorted((slot, channel) for channel, slot in self.owners)

    def cancel(self, channel: int, slot: int) -> Client:
        slots = self.slots[channel]
        del slots[bisect_left(slots, slot)]
        if not slots:
            del self.slots[channel]
            del self.channels[bisect_left(self.channels, channel)]
            self.spare.discard(channel)
        return self.owners.pop((channel, slot))

    def expire(self, now: int) -> None:
        """Forget the bridges before slot `now`."""
        while self._expiry and self._expiry[0][0] < now:
            slot, channel = heappop(self._expiry)
            if (channel, slot) in self.owners:
                self.cancel(channel, slot)

    def recount(self, channel: int, forest: Forest) -> None:
        """Keep `spare` true for a channel that may have closed."""
        if channel in self.slots and channel not in forest.channels:
            self.spare.add(channel)

    def spare_slots(self, start: int, end: int) -> int:
        """Channel-slots in `[start, end)` for which a channel is held only because a bridge is still to come."""
        return sum(min(self.slots[channel][-1] + 1, end) - start for channel in self.spare)

    def evict(self, leaf: Node) -> list[Client]:
        """Cancel the bridges on which a newly taken leaf lands, on a channel that has some, and return their owners."""
        channel = leaf.channel.number
        slots = self.slots[channel]
        self.spare.discard(channel)
        firings = range(slots[0] + (leaf.offset - slots[0]) % leaf.period, slots[-1] + 1, leaf.period)
        if len(firings) < len(slots):
            hits = [slot for slot in firings if (channel, slot) in self.owners]
        else:
            hits = [slot for slot in slots if slot in firings]
        return [self.cancel(channel, slot) for slot in hits]

    def after_run(self, channel: int, slot: int) -> int:
        """The first slot after `slot`, which has a bridge, that has none."""
        if (channel, slot + 1) not in self.owners:
            return slot + 1
        slots = self.slots[channel]
        start = bisect_left(slots, slot)
        return slot + bisect_left(range(len(slots) - start), True, key=lambda step: slots[start + step] > slot + step)

    def after_last(self, channel: int) -> int:
        return self.slots[channel][-1] + 1
