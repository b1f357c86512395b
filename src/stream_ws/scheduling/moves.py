"""What a policy returns: the clients that it has placed, moved or removed, and where each of them was before."""

from stream_ws.scheduling.tree import Client, Node

# A client's leaf, that leaf's channel number and its offset. The last two are copied because a branch that is moved
# keeps its nodes and changes their channel and offsets.
Origin = tuple[Node, int, int]


class Moves:
    """The handover turns these into decisions, and `Policy.undo` can take them back.

    A client may be listed and yet be where it was, if the policy tried a move and gave it up.
    """

    __slots__ = ("origins",)

    def __init__(self, first: Client | None = None) -> None:
        """`first` is the client that the event is about. Its decision comes first in the round."""
        self.origins: dict[Client, Origin] = {}  # In the order in which the clients were first moved.
        if first is not None:
            self.note(first)

    def note(self, client: Client) -> None:
        """Remember where a client is, before it is moved. Only the first note of each client counts."""
        if client not in self.origins:
            leaf = client.leaf
            self.origins[client] = (leaf, leaf.channel.number, leaf.offset)

    def extend(self, later: "Moves") -> None:
        """Add the moves that were made after these."""
        for client, origin in later.origins.items():
            if client not in self.origins:
                self.origins[client] = origin
