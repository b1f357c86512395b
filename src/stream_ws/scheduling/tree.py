"""The broadcast tree: one per channel, whose leaves share out the channel's slots.

A node `(period, offset)` owns the slots `s` with `s % period == offset`. Splitting it `q` ways deals those slots in
turn to `q` children, so two leaves never share a slot. Children that are all free merge back, which makes a tree's
shape a function of its occupied leaves and the splits above them: that is all a stored row has to keep.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from operator import attrgetter

from stream_ws.scheduling.decisions import Placing

# A channel's capacity, in units that every usable period divides: sums of shares are exact, so a restore repeats them.
CAPACITY = 2**31 * 3**6 * 5**4 * 7**3

by_offset = attrgetter("offset")


class Client:
    """An active client. A policy decides `leaf`; the handover keeps the rest."""

    __slots__ = ("decision", "due", "earlier", "leaf", "name", "window")

    leaf: Node
    due: int  # the last slot for its first transmission under `decision`

    def __init__(self, name: str, window: int) -> None:
        self.name = name
        self.window = window
        self.decision: Placing | None = None
        self.earlier: tuple[Placing, ...] = ()  # decisions still in force before `decision` starts


class Node:
    __slots__ = ("channel", "children", "client", "count", "offset", "parent", "period")

    def __init__(self, channel: Channel, period: int, offset: int, parent: Node | None) -> None:
        self.channel = channel
        self.period = period
        self.offset = offset
        self.parent = parent
        self.children: Sequence[Node] = ()
        self.client: Client | None = None
        self.count = 0  # clients at or under this node

    def split(self, ways: int) -> Sequence[Node]:
        channel, period = self.channel, self.period * ways
        if ways == 2:  # by far the commonest, and a comprehension costs as much as the two nodes
            self.children = (
                Node(channel, period, self.offset, self),
                Node(channel, period, self.offset + self.period, self),
            )
        else:
            self.children = [Node(channel, period, offset, self) for offset in range(self.offset, period, self.period)]
        return self.children

    def splits(self) -> tuple[int, ...]:
        """How many ways each ancestor is split, from the root down."""
        ways = []
        node = self.parent
        while node:
            ways.append(len(node.children))
            node = node.parent
        return tuple(ways[::-1])

    def clients(self) -> list[Client]:
        found, pending = [], [self]
        while pending:
            node = pending.pop()
            if node.client:
                found.append(node.client)
            else:
                pending += node.children
        return found

    def any_client(self) -> Client:
        """One client under this node, always the same one, found without visiting the others."""
        node = self
        while not node.client:
            node = next(child for child in reversed(node.children) if child.count)
        return node.client

    def leaves(self) -> Iterator[Node]:
        pending = [self]
        while pending:
            node = pending.pop()
            if node.children:
                pending += node.children
            else:
                yield node


class Channel:
    __slots__ = ("free", "number", "root", "used")

    def __init__(self, number: int) -> None:
        self.number = number
        self.root = Node(self, 1, 0, None)
        self.used = 0  # of CAPACITY
        self.free: dict[int, list[Node]] = {}  # period -> free leaves, by offset

    def next_idle(self, slot: int) -> int:
        """The first slot from `slot` on that no placement uses. The channel must not be full."""
        wait = CAPACITY
        for period, leaves in self.free.items():
            if len(leaves) == 1:
                gap = (leaves[0].offset - slot) % period
            else:
                gap = (leaves[bisect_left(leaves, slot % period, key=by_offset) % len(leaves)].offset - slot) % period
            if gap < wait:
                wait = gap
        return slot + wait
