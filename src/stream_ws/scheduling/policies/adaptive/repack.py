"""The last resort that guarantees `channels <= ceil(2H) + 1`.

Call a channel's need the sum of `1 / rounded window` over its clients. Rounding to a power of two less than doubles a
share, so all needs add up to less than `2H`. Over the bound, then, the channels' `1 - need` add up to more than 2, and
some group of channels has a whole channel to spare. Powers of two, placed largest first, pack without a gap, so that
group fits into one channel fewer.
"""

from collections.abc import Iterable

from stream_ws.scheduling.forest import Forest
from stream_ws.scheduling.moves import Moves
from stream_ws.scheduling.policies.halving import deepest_fit, halve_down, rounded
from stream_ws.scheduling.tree import CAPACITY, Channel, Client, largest_first


def repack(forest: Forest, channels: Iterable[Channel], moves: Moves) -> set[int]:
    """Close one channel, by placing again the clients of as many of `channels`, from the front, as that takes.

    Returns the numbers of the channels that it changed.
    """
    changed: set[int] = set()
    clients: list[Client] = []
    spare = 0
    for channel in channels:
        members = channel.root.clients()
        need = sum(CAPACITY // rounded(client.window) for client in members)
        if need < CAPACITY:
            changed.add(channel.number)
            clients += members
            spare += CAPACITY - need
            if spare >= CAPACITY:
                break
    for client in clients:
        forest.vacate(client.leaf)
    filling: Channel | None = None
    for client in sorted(clients, key=largest_first):
        leaf = deepest_fit(filling, client.window) if filling and filling.free else forest.open()
        filling = leaf.channel
        changed.add(filling.number)
        halve_down(forest, client, leaf, moves)
    return changed
