"""What a pool returns for an event."""

from stream_ws.scheduling.decisions import Decision


class Changes:
    """All that an event changed in a pool: what the clients must be told, and which rows must be stored again."""

    __slots__ = ("decisions", "rows")

    def __init__(self) -> None:
        self.decisions: list[Decision] = []
        self.rows: list[str] = []  # The names of clients whose rows may have changed, with a decision or without.
