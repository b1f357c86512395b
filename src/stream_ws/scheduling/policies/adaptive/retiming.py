"""Making room within a channel: clear one branch by retiming its clients into the channel's other free leaves."""

from operator import attrgetter

from stream_ws.scheduling.forest import Forest
from stream_ws.scheduling.policies.adaptive import tuning
from stream_ws.scheduling.policies.adaptive.ladder import fit_of, splits
from stream_ws.scheduling.tree import CAPACITY, Channel, Client, Node

largest_first = attrgetter("window", "name")


def clearable(channel: Channel, target: int, crowd: float) -> dict[Node, int]:
    """Branches of period within `target` whose clients the channel has room for, with the capacity free in each."""
    shortest = CAPACITY / (CAPACITY - channel.used)
    found: dict[Node, int] = {}
    for period, leaves in channel.free.items():
        share = CAPACITY // period
        for leaf in leaves[: tuning.PER_PERIOD]:
            node = leaf.parent
            while node and node.period >= shortest and node.count <= crowd:
                if node.period <= target:
                    found[node] = found.get(node, 0) + share
                node = node.parent
    return found


def clear(forest: Forest, branch: Node) -> Node | None:
    """Retime everyone under `branch`, all or nothing. Returns the free leaf that this leaves."""
    clients = sorted(branch.clients(), key=largest_first)
    if not (periods := _plan(branch, clients)):
        return None
    old_leaves = [client.leaf for client in clients]
    for client, period in zip(clients, periods, strict=True):
        leaf = next(leaf for leaf in branch.channel.free[period] if not _is_under(leaf, branch))
        forest.place(client, leaf, splits(period, fit_of(client.window).target))
    for leaf in old_leaves:
        forest.vacate(leaf)
    while branch.parent and not branch.parent.count:
        branch = branch.parent
    return branch


def _plan(branch: Node, clients: list[Client]) -> list[int] | None:
    """The period of the free leaf that each client would take. Worked out on counts, so a failure costs little."""
    free = {period: len(leaves) for period, leaves in branch.channel.free.items()}
    for leaf in branch.leaves():
        if not leaf.client:
            free[leaf.period] -= 1
    periods = []
    for client in clients:
        fit = fit_of(client.window)
        best, limit = 0, tuning.RETIME_WASTE
        for period, count in free.items():
            if count and (price := fit[period]) <= limit and (price < limit or period > best):
                best, limit = period, price
        if not best:
            return None
        periods.append(best)
        free[best] -= 1
        for ways in splits(best, fit.target):
            best *= ways
            free[best] = free.get(best, 0) + ways - 1
    return periods


def _is_under(leaf: Node, branch: Node) -> bool:
    return leaf.period % branch.period == 0 and leaf.offset % branch.period == branch.offset
