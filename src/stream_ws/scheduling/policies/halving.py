"""Placement on powers of two, as all of the paper's policies do it."""

from stream_ws.scheduling.forest import Forest
from stream_ws.scheduling.tree import Channel, Client, Node


def rounded(window: int) -> int:
    """The largest power of two within the window."""
    return 1 << window.bit_length() - 1


def halve_down(forest: Forest, client: Client, leaf: Node) -> None:
    """Halve a free leaf until its period is the client's rounded window, and place the client there."""
    forest.place(client, leaf, (2,) * (client.window.bit_length() - leaf.period.bit_length()))


def deepest_fit(channel: Channel, window: int) -> Node:
    """The deepest free leaf of a channel that is known to have one within the window."""
    return channel.free[max(period for period in channel.free if period <= window)][0]
