"""The channels below the cap, in order of how many clients they hold, and of how much of them is used."""

from bisect import bisect_left, insort
from typing import Final

from stream_ws.scheduling.forest import Forest
from stream_ws.scheduling.tree import CAPACITY, Channel

# A key is one machine word: what is measured, and below that the channel's number, which breaks ties.
_NUMBER_BITS: Final = 32
_NUMBER_MASK: Final = (1 << _NUMBER_BITS) - 1
_DROPPED_BITS: Final = 29  # A channel's use fits into a key without these, which stand for two billionths of it.
_UNRANKED: Final = -1
_BLOCK: Final = 128


class Ranking:
    """Whoever changes a channel calls `touch`. Most rounds never ask for an order, so the sorting waits until then."""

    def __init__(self, forest: Forest) -> None:
        self.version = 0  # This rises whenever a channel changes.
        self._by_count = _ByCount(forest)
        self._by_use = _ByUse(forest)

    def touch(self, number: int) -> None:
        self.version += 1
        self._by_count.stale.add(number)
        self._by_use.stale.add(number)

    def fewest_clients(self, most: int) -> list[Channel]:
        return self._by_count.first(most)

    def emptiest(self, most: int) -> list[Channel]:
        """Channels that have a free leaf. The one with the most free capacity is first."""
        return self._by_use.first(most)


class _Order:
    """Channels in order of `_measure`."""

    def __init__(self, forest: Forest) -> None:
        self.stale: set[int] = set(forest.channels)
        self._forest = forest
        self._sorted = SortedKeys()
        self._keys: dict[int, int] = {}  # The key of each channel that is in `_sorted`.

    def first(self, most: int) -> list[Channel]:
        if self.stale:
            for number in self.stale:
                self._update(number)
            self.stale.clear()
        channels = self._forest.channels
        return [channels[key & _NUMBER_MASK] for key in self._sorted.lowest(most)]

    def _measure(self, channel: Channel) -> int:
        raise NotImplementedError

    def _update(self, number: int) -> None:
        if number in self._keys:
            self._sorted.remove(self._keys.pop(number))
        channel = self._forest.channels.get(number)
        if channel is None or number >= self._forest.cap:
            return
        measure = self._measure(channel)
        if measure != _UNRANKED:
            key = measure << _NUMBER_BITS | number
            self._keys[number] = key
            self._sorted.add(key)


class _ByCount(_Order):
    def _measure(self, channel: Channel) -> int:
        return channel.root.count


class _ByUse(_Order):
    def _measure(self, channel: Channel) -> int:
        return _UNRANKED if channel.used == CAPACITY else channel.used >> _DROPPED_BITS


class SortedKeys:
    """Distinct numbers in ascending order. They are kept in short blocks, so a change never shifts more than one."""

    def __init__(self) -> None:
        self._blocks: list[list[int]] = [[]]
        self._starts: list[int] = []  # `_starts[i]` is the least key that belongs in `_blocks[i + 1]`.

    def add(self, key: int) -> None:
        index = self._block_of(key)
        block = self._blocks[index]
        insort(block, key)
        if len(block) == 2 * _BLOCK:
            self._blocks.insert(index + 1, block[_BLOCK:])
            self._starts.insert(index, block[_BLOCK])
            del block[_BLOCK:]

    def remove(self, key: int) -> None:
        index = self._block_of(key)
        block = self._blocks[index]
        block.pop(bisect_left(block, key))
        if not block and self._starts:
            self._blocks.pop(index)
            self._starts.pop(max(index - 1, 0))

    def lowest(self, most: int) -> list[int]:
        keys = self._blocks[0][:most]
        index = 1
        while len(keys) < most and index < len(self._blocks):
            keys += self._blocks[index][: most - len(keys)]
            index += 1
        return keys

    def _block_of(self, key: int) -> int:
        return bisect_left(self._starts, key + 1) if self._starts else 0
