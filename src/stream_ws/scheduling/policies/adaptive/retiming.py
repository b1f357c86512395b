"""Making room within a channel: a branch is cleared by retiming its clients into the channel's other free leaves."""

from stream_ws.scheduling.forest import Forest
from stream_ws.scheduling.moves import Moves
from stream_ws.scheduling.policies.adaptive import tuning
from stream_ws.scheduling.policies.adaptive.ladder import fit_of
from stream_ws.scheduling.tree import CAPACITY, Channel, Client, Node, largest_first


def clearable(channel: Channel, target: int, most_clients: int) -> dict[Node, int]:
    """The branches that might be cleared to serve `target`, each with the capacity that is already free in it."""
    # A branch with a shorter period is larger than all the channel's free leaves together, so it cannot be cleared.
    shortest = CAPACITY / (CAPACITY - channel.used)
    found: dict[Node, int] = {}
    for period, leaves in channel.free.items():
        share = CAPACITY // period
        for leaf in leaves[: tuning.PER_PERIOD]:
            node = leaf.parent
            while node is not None and node.period >= shortest and node.count <= most_clients:
                if node.period <= target:
                    found[node] = found.get(node, 0) + share
                node = node.parent
    return found


def clear(forest: Forest, branch: Node, moves: Moves) -> Node | None:
    """Retime everyone under `branch` and return the free leaf that this leaves. If one does not fit, nobody moves."""
    clients = sorted(branch.clients(), key=largest_first)
    periods = plan_leaves(clients, free_outside(branch), tuning.RETIME_WASTE)
    if periods is None:
        return None
    # The old leaves stay taken until all the clients have new ones, so that the branch does not merge under them.
    old_leaves = [client.leaf for client in clients]
    for client, period in zip(clients, periods, strict=True):
        leaf = next(leaf for leaf in branch.channel.free[period] if not branch.contains(leaf))
        forest.place(client, leaf, fit_of(client.window).splits(period), moves)
    for leaf in old_leaves:
        forest.vacate(leaf)
    while branch.parent is not None and branch.parent.count == 0:
        branch = branch.parent
    return branch


def plan_leaves(clients: list[Client], free: dict[int, int], highest_price: float) -> list[int] | None:
    """The period of the free leaf that each client in turn would take, or None if one of them finds none.

    `free` says how many free leaves there are of each period, and is used up. Working on these counts and not on the
    tree makes a plan that fails cheap.
    """
    periods = []
    for client in clients:
        fit = fit_of(client.window)
        best = 0
        lowest_price = highest_price
        for period, count in free.items():
            if count == 0 or period > fit.target:
                continue
            price = fit.price(period)
            if price < lowest_price or (price == lowest_price and period > best):
                best = period
                lowest_price = price
        if best == 0:
            return None
        periods.append(best)
        free[best] -= 1
        period = best
        for ways in fit.splits(best):
            period *= ways
            free[period] = free.get(period, 0) + ways - 1
    return periods


def free_outside(branch: Node) -> dict[int, int]:
    """How many free leaves of each period the branch's channel has outside the branch."""
    free = {period: len(leaves) for period, leaves in branch.channel.free.items()}
    for leaf in branch.leaves():
        if leaf.client is None:
            free[leaf.period] -= 1
    return free
