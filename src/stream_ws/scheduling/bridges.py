"""The pending bridges of a pool: the extra transmissions that moved clients have been promised and have yet to make.

A bridge borrows one idle slot and does not change the forest, so no policy knows about bridges.
"""

from bisect import bisect_left, insort
from heapq import heappop, heappush

from stream_ws.scheduling.decisions import Bridge
from stream_ws.scheduling.forest import Forest
from stream_ws.scheduling.tree import Client


class Bridges:
    """Every booking and cancellation goes into a journal, so that those of a round that is dropped can be undone."""

    def __init__(self) -> None:
        self.owners: dict[tuple[int, int], Client] = {}  # Who has the bridge in each (channel, slot).
        self.slots: dict[int, list[int]] = {}  # The slots of each channel's bridges, in ascending order.
        self.channels: list[int] = []  # The keys of `slots`, in ascending order.
        self.spare: set[int] = set()  # The channels that have a bridge and no placement.
        self.journal: list[tuple[int, int, Client | None]] = []  # A channel, a slot, and who had it before the change.
        self._by_slot: list[tuple[int, int]] = []  # A heap of (slot, channel). Cancelled bridges may still be in it.

    def book(self, bridge: Bridge, owner: Client) -> None:
        self.journal.append((bridge.channel, bridge.slot, None))
        self._add(bridge.channel, bridge.slot, owner)

    def cancel(self, channel: int, slot: int) -> Client:
        """Returns the client whose bridge it was."""
        owner = self._remove(channel, slot)
        self.journal.append((channel, slot, owner))
        return owner

    def expire(self, now: int) -> None:
        """Forget the bridges before slot `now`, which have been used."""
        while self._by_slot and self._by_slot[0][0] < now:
            slot, channel = heappop(self._by_slot)
            if (channel, slot) in self.owners:
                self.cancel(channel, slot)

    def undo(self, length: int) -> None:
        """Take back the changes that were made since the journal had this length."""
        while len(self.journal) > length:
            channel, slot, owner = self.journal.pop()
            if owner is None:
                self._remove(channel, slot)
            else:
                self._add(channel, slot, owner)

    def commit(self, forest: Forest) -> None:
        """Make the changes in the journal final."""
        for channel, _, _ in self.journal:
            self.update_spare(channel, forest)
        self.journal.clear()

    def update_spare(self, channel: int, forest: Forest) -> None:
        """Keep `spare` right for a channel that may have been opened or closed, or whose bridges have changed."""
        if channel in self.slots and channel not in forest.channels:
            self.spare.add(channel)
        else:
            self.spare.discard(channel)

    def spare_slots(self, start: int, end: int) -> int:
        """The channel-slots from `start` up to `end` in which a channel is held only for a bridge that is to come."""
        total = 0
        for channel in self.spare:
            total += min(self.after_last(channel), end) - start
        return total

    def hit_by(self, channel: int, period: int, offset: int) -> list[int]:
        """The slots of the bridges on which a placement would land."""
        slots = self.slots.get(channel)
        if slots is None:
            return []
        first = slots[0] + (offset - slots[0]) % period
        transmissions = range(first, slots[-1] + 1, period)
        # Go through whichever is shorter: the placement's transmissions in that span, or the bridges.
        if len(transmissions) < len(slots):
            return [slot for slot in transmissions if (channel, slot) in self.owners]
        return [slot for slot in slots if slot % period == offset]

    def after_run(self, channel: int, slot: int) -> int:
        """The first slot without a bridge after `slot`, which has one."""
        slots = self.slots[channel]
        first = bisect_left(slots, slot)
        # In a run of consecutive slots, slot and index rise together. Search for the index at which that ends.
        low = first + 1
        high = len(slots)
        while low < high:
            middle = (low + high) >> 1
            if slots[middle] - slot == middle - first:
                low = middle + 1
            else:
                high = middle
        return slot + low - first

    def after_last(self, channel: int) -> int:
        """The slot after a channel's last bridge."""
        return self.slots[channel][-1] + 1

    def _add(self, channel: int, slot: int, owner: Client) -> None:
        self.owners[channel, slot] = owner
        if channel in self.slots:
            insort(self.slots[channel], slot)
        else:
            self.slots[channel] = [slot]
            insort(self.channels, channel)
        heappush(self._by_slot, (slot, channel))
        # Cancelled bridges leave the heap only as time passes. Many rounds in one slot would make it grow for ever.
        if len(self._by_slot) > 2 * len(self.owners) + 64:
            self._by_slot = sorted([(key[1], key[0]) for key in self.owners])

    def _remove(self, channel: int, slot: int) -> Client:
        slots = self.slots[channel]
        slots.pop(bisect_left(slots, slot))
        if not slots:
            del self.slots[channel]
            self.channels.pop(bisect_left(self.channels, channel))
        return self.owners.pop((channel, slot))
