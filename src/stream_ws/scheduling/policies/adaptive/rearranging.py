"""Making room in a pool that has reached its cap.

All the clients of one branch are lifted out. They and the client that needs room are then placed again, largest first,
in the emptied branch and the free leaves around it. The search is bounded, and it looks at nothing but the layout.
"""

from stream_ws.scheduling.forest import Forest
from stream_ws.scheduling.moves import Moves
from stream_ws.scheduling.policies.adaptive import tuning
from stream_ws.scheduling.policies.adaptive.ladder import fit_of
from stream_ws.scheduling.policies.adaptive.ranking import Ranking
from stream_ws.scheduling.policies.adaptive.retiming import free_outside, plan_leaves
from stream_ws.scheduling.policies.base import Position
from stream_ws.scheduling.tree import CAPACITY, Channel, Client, Node


class Rearranger:
    def __init__(self, forest: Forest, ranking: Ranking) -> None:
        self._forest = forest
        self._ranking = ranking
        # A flood of arrivals at a full pool must stay cheap, so a search that found nothing is not made again until
        # the layout has changed. This only saves time, and so need not be stored.
        self._hopeless_targets: set[int] = set()
        self._hopeless_version = -1

    def branches(self, client: Client) -> list[Position]:
        """Branches whose rearranging makes room for the client. Those with the fewest clients come first."""
        self._ranking.by_use()
        if self._hopeless_version != self._ranking.version:
            self._hopeless_version = self._ranking.version
            self._hopeless_targets.clear()
        target = fit_of(client.window).target
        comes_from_outside = not client.is_placed or client.leaf.channel.number >= self._forest.cap
        if comes_from_outside and target in self._hopeless_targets:
            return []
        found = self._search(client, target)
        if comes_from_outside and not found:
            self._hopeless_targets.add(target)
        return found

    def rearrange(self, client: Client, position: Position) -> Moves:
        """Carry out what `branches` found."""
        forest = self._forest
        branch = forest.node_at(position.channel, position.period, position.offset)
        clients = _clients_to_place(client, branch)
        neighbours = self._neighbours(branch, self._roomy_channels())
        periods = _plan(clients, branch, neighbours)
        assert periods is not None
        moves = Moves(client)
        lifted = branch.clients()
        # A leaf elsewhere is vacated last, because the plan does not expect it to merge with the leaves around it.
        leaf_elsewhere = client.leaf if client.is_placed and client not in lifted else None
        for other in sorted(lifted, key=_by_position):
            moves.note(other)
            forest.vacate(other.leaf)
        home = forest.node_at(position.channel, 1, 0).channel  # Lifting a root closes its channel. This opens it again.
        for other, period in zip(clients, periods, strict=True):
            channel = _first_with_free_leaf([home, *neighbours], period)
            forest.place(other, channel.free[period][0], fit_of(other.window).splits(period), moves)
            self._ranking.stale.add(channel.number)
        self._ranking.stale.add(home.number)
        if leaf_elsewhere is not None:
            self._ranking.stale.add(leaf_elsewhere.channel.number)
            forest.vacate(leaf_elsewhere)
        return moves

    def _search(self, client: Client, target: int) -> list[Position]:
        roomy = self._roomy_channels()
        starts = [leaf for channel in roomy for leaves in channel.free.values() for leaf in leaves[: tuning.PER_PERIOD]]
        if client.is_placed and client.leaf.channel.number < self._forest.cap:
            starts.append(client.leaf)
        found: list[Position] = []
        for branch in _branches_above(starts, target)[: tuning.PLANNED_BRANCHES]:
            if _plan(_clients_to_place(client, branch), branch, self._neighbours(branch, roomy)) is not None:
                found.append(Position(branch.channel.number, branch.period, branch.offset))
                if len(found) == tuning.REARRANGEMENTS:
                    break
        return found

    def _roomy_channels(self) -> list[Channel]:
        return [self._forest.channels[number] for _, number in self._ranking.by_use()[: tuning.ROOMY_CHANNELS]]

    def _neighbours(self, branch: Node, roomy: list[Channel]) -> list[Channel]:
        """The other channels to which the branch's clients may move."""
        return [channel for channel in roomy if channel is not branch.channel]


def _branches_above(leaves: list[Node], target: int) -> list[Node]:
    """The ancestors of these leaves that could serve `target` and hold few clients, in the order in which to try them.

    A branch is left out if its parent holds the same clients, since lifting them would empty the parent too.
    """
    found: set[Node] = set()
    for leaf in leaves:
        node = leaf.parent
        while node is not None and node.count <= tuning.CROWD:
            if node.period <= target and (node.parent is None or node.parent.count > node.count):
                found.add(node)
            node = node.parent
    return sorted(found, key=_fewest_clients_first)


def _clients_to_place(client: Client, branch: Node) -> list[Client]:
    """Largest first. Nothing but the client's target decides its place, so a failed search holds for that target."""
    others = sorted([other for other in branch.clients() if other is not client], key=_by_position)
    return sorted([client, *others], key=_by_target)


def _plan(clients: list[Client], branch: Node, neighbours: list[Channel]) -> list[int] | None:
    """The period of the free leaf that each client would take: within the channel if possible, as that moves nobody."""
    need = sum([CAPACITY // _by_target(client) for client in clients])
    free = free_outside(branch)
    free[branch.period] = free.get(branch.period, 0) + 1
    periods = plan_leaves(clients, dict(free), tuning.RETIME_WASTE) if need <= _capacity(free) else None
    if periods is not None or not neighbours:
        return periods
    for channel in neighbours:
        for period, leaves in channel.free.items():
            free[period] = free.get(period, 0) + len(leaves)
    return plan_leaves(clients, free, tuning.RETIME_WASTE) if need <= _capacity(free) else None


def _capacity(free: dict[int, int]) -> int:
    return sum([count * (CAPACITY // period) for period, count in free.items()])


def _first_with_free_leaf(channels: list[Channel], period: int) -> Channel:
    for channel in channels:
        if period in channel.free:
            return channel
    raise AssertionError("the plan counted a free leaf that is not there")


def _by_target(client: Client) -> int:
    return fit_of(client.window).target


def _by_position(client: Client) -> int:
    return client.leaf.offset


def _fewest_clients_first(branch: Node) -> tuple[int, int, int, int]:
    return branch.count, branch.period, branch.channel.number, branch.offset
