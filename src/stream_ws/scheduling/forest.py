"""A pool's open channels, with their free leaves indexed so that no event scans clients or channels.

Every index is sorted, never in order of insertion: a forest rebuilt from rows must lead to the same choices as the one
that wrote them.
"""

from bisect import bisect_left, insort
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, count
from typing import NamedTuple

from stream_ws.scheduling.tree import CAPACITY, Channel, Client, Node, by_offset


class Seat(NamedTuple):
    """Where a stored client sits."""

    client: Client
    channel: int
    offset: int
    splits: Sequence[int]


class Forest:
    def __init__(self) -> None:
        self.channels: dict[int, Channel] = {}
        self.free: dict[int, list[int]] = {}  # period -> the channels with a free leaf of it, by number
        self.periods: list[int] = []  # the keys of `free`, ascending
        self.free_leaves = 0
        self.used = 0  # of CAPACITY a channel
        self.touched: dict[str, Client] = {}  # clients put on a leaf since the pool last looked
        self._closed: list[int] = []  # the unused numbers below `_unopened`, ascending
        self._unopened = 0

    @classmethod
    def rebuild(cls, seats: Iterable[Seat]) -> "Forest":
        """The forest that holds these clients. Raises ValueError if two of them would share a slot."""
        forest = cls()
        for seat in seats:
            forest._seat(seat)
        for channel in forest.channels.values():
            for leaf in sorted((leaf for leaf in channel.root.leaves() if not leaf.client), key=by_offset):
                forest._list(leaf)
        forest.used = sum(channel.used for channel in forest.channels.values())
        forest._unopened = max(forest.channels, default=-1) + 1
        forest._closed = [number for number in range(forest._unopened) if number not in forest.channels]
        return forest

    def unused_numbers(self) -> Iterator[int]:
        return chain(self._closed, count(self._unopened))

    def highest_number(self) -> int:
        return self._unopened - 1

    def first_free(self, period: int) -> Node:
        return self.channels[self.free[period][0]].free[period][0]

    def open(self) -> Node:
        """Open the lowest unused channel and return its root, on which the caller must place a client."""
        if self._closed:
            number = self._closed.pop(0)
        else:
            number = self._unopened
            self._unopened += 1
        channel = self.channels[number] = Channel(number)
        self._list(channel.root)
        return channel.root

    def place(self, client: Client, leaf: Node, splits: Iterable[int]) -> None:
        """Split a free leaf down and put the client at the bottom. A leaf that it had stays taken until vacated."""
        self._unlist(leaf)
        for ways in splits:
            leaf, *siblings = leaf.split(ways)
            for sibling in siblings:
                self._list(sibling)
        leaf.client = client
        client.leaf = leaf
        self.touched[client.name] = client
        share = CAPACITY // leaf.period
        leaf.channel.used += share
        self.used += share
        node: Node | None = leaf
        while node:
            node.count += 1
            node = node.parent

    def vacate(self, leaf: Node) -> None:
        """Free a taken leaf, merge what that empties, and close the channel if nobody is left."""
        leaf.client = None
        share = CAPACITY // leaf.period
        leaf.channel.used -= share
        self.used -= share
        self._release(leaf)

    def move_branch(self, branch: Node, target: Node) -> None:
        """Move every client under `branch` to the same position under `target`, a free leaf of the same period."""
        self._unlist(target)
        channel, shift, moved = target.channel, target.offset - branch.offset, 0
        target.children, target.client, branch.children, branch.client = branch.children, branch.client, (), None
        for child in target.children:
            child.parent = target
        pending = [target]
        while pending:
            node = pending.pop()
            if client := node.client:
                client.leaf = node
                self.touched[client.name] = client
                moved += CAPACITY // node.period
            for child in node.children:
                if child.count:
                    child.channel, child.offset = channel, child.offset + shift
                    pending.append(child)
                else:
                    self._unlist(child)
                    child.channel, child.offset = channel, child.offset + shift
                    self._list(child)
        channel.used += moved
        branch.channel.used -= moved
        ancestor: Node | None = target
        while ancestor:
            ancestor.count += branch.count
            ancestor = ancestor.parent
        self._release(branch)

    def _release(self, leaf: Node) -> None:
        """Uncount the clients that a node has lost, and list it as free, or what it merges into."""
        lost = leaf.count
        node: Node | None = leaf
        while node:
            node.count -= lost
            node = node.parent
        while (parent := leaf.parent) and not parent.count:
            for sibling in parent.children:
                if sibling is not leaf:
                    self._unlist(sibling)
            parent.children = ()
            leaf = parent
        if parent:
            self._list(leaf)
        else:
            self._close(leaf.channel)

    def _close(self, channel: Channel) -> None:
        del self.channels[channel.number]
        insort(self._closed, channel.number)
        while self._closed and self._closed[-1] == self._unopened - 1:
            self._unopened = self._closed.pop()

    def _list(self, leaf: Node) -> None:
        channel, period = leaf.channel, leaf.period
        self.free_leaves += 1
        if leaves := channel.free.get(period):
            insort(leaves, leaf, key=by_offset)
            return
        channel.free[period] = [leaf]
        if numbers := self.free.get(period):
            insort(numbers, channel.number)
        else:
            self.free[period] = [channel.number]
            insort(self.periods, period)

    def _unlist(self, leaf: Node) -> None:
        channel, period = leaf.channel, leaf.period
        self.free_leaves -= 1
        leaves = channel.free[period]
        if len(leaves) > 1:
            del leaves[bisect_left(leaves, leaf.offset, key=by_offset)]
            return
        del channel.free[period]
        numbers = self.free[period]
        if len(numbers) > 1:
            del numbers[bisect_left(numbers, channel.number)]
        else:
            del self.free[period]
            del self.periods[bisect_left(self.periods, period)]

    def _seat(self, seat: Seat) -> None:
        client, number, offset, splits = seat
        channel = self.channels.get(number) or self.channels.setdefault(number, Channel(number))
        node = channel.root
        for ways in splits:
            children = node.children or node.split(ways)
            if node.client or len(children) != ways:
                break
            node.count += 1
            node = children[offset // node.period % ways]
        if node.count:
            raise ValueError(f"client {client.name!r} overlaps another on channel {number}")
        node.client, node.count, client.leaf = client, 1, node
        channel.used += CAPACITY // node.period
