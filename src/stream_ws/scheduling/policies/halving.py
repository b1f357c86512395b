"""Placing clients on periods that are powers of two, as all of the paper's policies do."""

from stream_ws.scheduling.forest import Forest
from stream_ws.scheduling.moves import Moves
from stream_ws.scheduling.tree import Channel, Client, Node


def rounded(window: int) -> int:
    """The largest power of two that is no longer than the window."""
    return 1 << (window.bit_length() - 1)


def halve_down(forest: Forest, client: Client, leaf: Node, moves: Moves) -> None:
    """Halve a free leaf until its period is the client's rounded window, and place the client there."""
    halvings = client.window.bit_length() - leaf.period.bit_length()
    forest.place(client, leaf, (2,) * halvings, moves)


def deepest_fit(channel: Channel, window: int) -> Node:
    """The channel's free leaf with the longest period within the window. The channel must have such a leaf."""
    longest = max([period for period in channel.free if period <= window])
    return channel.free[longest][0]
