"""Making room within a channel: a branch is cleared by retiming its clients into the channel's other free leaves."""

from stream_ws.scheduling.forest import Forest
from stream_ws.scheduling.moves import Moves
from stream_ws.scheduling.policies.adaptive import tuning
from stream_ws.scheduling.policies.adaptive.planning import ANY_SLOT, Group, free_outside, place_in_phase, plan_leaves
from stream_ws.scheduling.tree import CAPACITY, Channel, Node


def clearable(channel: Channel, target: int, most_clients: int) -> dict[Node, int]:
    """The branches that might be cleared to serve `target`, each with the capacity that is already free in it."""
    # A branch with a shorter period is larger than all the channel's free leaves together, so it cannot be cleared.
    shortest = (CAPACITY - 1) // (CAPACITY - channel.used) + 1
    found: dict[Node, int] = {}
    for period, leaves in channel.free.items():
        if period <= shortest:
            continue
        share = CAPACITY // period
        for index in range(min(len(leaves), tuning.PER_PERIOD)):
            node = leaves[index].parent
            while node is not None and node.period >= shortest and node.count <= most_clients:
                if node.period <= target:
                    found[node] = found.get(node, 0) + share
                node = node.parent
    return found


def clear(forest: Forest, branch: Node, most_waste: float, moves: Moves) -> Node | None:
    """Retime everyone under `branch`, and return the free leaf that this leaves.

    Nobody moves if one of them does not fit, or if their new leaves would take `most_waste` more than their old ones.
    """
    group = Group(branch, None)
    old_leaves = [client.leaf for client in group.clients]
    used = sum([CAPACITY // leaf.period for leaf in old_leaves])
    plan = plan_leaves(group, free_outside(branch), float(used) + most_waste)
    if plan is None:
        return None
    # The old leaves stay taken until all the clients have new ones, so that the branch does not merge under them.
    for step in plan.steps:
        place_in_phase(forest, step.client, _leaves_outside(branch, step.leaf_period), step.splits, ANY_SLOT, moves)
    for leaf in old_leaves:
        forest.vacate(leaf)
    while branch.parent is not None and branch.parent.count == 0:
        branch = branch.parent
    return branch


def _leaves_outside(branch: Node, period: int) -> list[Node]:
    """A few of the free leaves with this period that the branch's channel has outside it."""
    found = []
    for leaf in branch.channel.free[period]:
        if not branch.contains(leaf):
            found.append(leaf)
            if len(found) == tuning.PER_PERIOD:
                break
    return found
