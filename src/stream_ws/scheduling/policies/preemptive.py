"""`preemptive`: tidy up after every departure.

The pool keeps at most one free leaf per depth. Those add up to less than a channel, so it always uses exactly
`ceil(sum(1 / rounded window))` channels, and pays for that in moves.
"""

from __future__ import annotations

from bisect import bisect_right
from typing import TYPE_CHECKING

from stream_ws.scheduling.forest import Forest
from stream_ws.scheduling.policies.base import Policy
from stream_ws.scheduling.policies.halving import halve_down, rounded
from stream_ws.scheduling.tree import Client, Node

if TYPE_CHECKING:
    from stream_ws.scheduling.policies import PolicySettings


class Preemptive(Policy):
    def arrive(self, client: Client) -> None:
        forest = self.forest
        fitting = bisect_right(forest.periods, client.window)
        halve_down(forest, client, forest.first_free(forest.periods[fitting - 1]) if fitting else forest.open())

    def depart(self, client: Client) -> None:
        self.forest.vacate(client.leaf)
        self.tidy()

    def resize(self, client: Client) -> None:
        if rounded(client.window) != client.leaf.period:
            self.forest.vacate(client.leaf)
            self.arrive(client)
            self.tidy()

    def shares_layout_with(self, other: PolicySettings) -> bool:
        return other.name in ("preemptive", "lazy")

    def take_over(self) -> None:
        self.tidy()

    def tidy(self) -> None:
        """Merge free leaves in pairs, smallest depth first, by moving the twin branch that has fewer clients."""
        forest = self.forest
        while forest.free_leaves > len(forest.periods):
            first, last = _shallowest_pair(forest)
            first_twin, last_twin = _twin(first), _twin(last)
            if first_twin.count < last_twin.count:
                forest.move_branch(first_twin, last)
            else:
                forest.move_branch(last_twin, first)


def _shallowest_pair(forest: Forest) -> tuple[Node, Node]:
    channels, free = forest.channels, forest.free
    for period in forest.periods:
        numbers = free[period]
        leaves = channels[numbers[0]].free[period]
        if len(numbers) > 1 or len(leaves) > 1:
            break
    return leaves[0], channels[numbers[-1]].free[period][-1]


def _twin(leaf: Node) -> Node:
    assert leaf.parent
    left, right = leaf.parent.children
    return right if leaf is left else left
