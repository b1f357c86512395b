"""What a pool returns for an event."""

from stream_ws.scheduling.decisions import Decision
from stream_ws.scheduling.refusals import Refusal


class Changes:
    """All that an event changed in a pool: what the clients must be told, and what must be stored again."""

    __slots__ = ("decisions", "farewells", "header_changed", "refusal", "rows")

    def __init__(self) -> None:
        self.decisions: list[Decision] = []
        self.rows: list[str] = []  # The names of clients whose rows may have changed, with a decision or without.
        self.header_changed = False
        # For each client that still transmits until its release starts: its decisions until then, and the release.
        self.farewells: list[tuple[Decision, ...]] = []
        self.refusal: Refusal | None = None  # Why the event was refused. The other changes stand all the same.

    def extend(self, later: "Changes") -> None:
        self.decisions += later.decisions
        self.rows += later.rows
        self.header_changed = self.header_changed or later.header_changed
        self.farewells += later.farewells
        self.refusal = later.refusal

    def outcome(self) -> list[Decision]:
        """The decisions, unless the event was refused. Then this raises the refusal, which carries them."""
        if self.refusal is not None:
            self.refusal.decisions = self.decisions
            raise self.refusal
        return self.decisions


def refused(refusal: Refusal) -> Changes:
    changes = Changes()
    changes.refusal = refusal
    return changes
