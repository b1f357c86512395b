"""What a pool asks of a policy."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING

from stream_ws.scheduling.forest import Forest
from stream_ws.scheduling.load import Load
from stream_ws.scheduling.tree import Client

if TYPE_CHECKING:
    from stream_ws.scheduling.policies import PolicySettings


class Policy(ABC):
    """Decides which leaf each client holds. It knows nothing of time: the handover makes its moves safe.

    `load` already includes the event at hand. A choice may depend only on the forest, the load, the settings and
    `memory()`, and never on the order of a set or dict that history built, or a restore would not repeat it.
    """

    def __init__(self, settings: PolicySettings, forest: Forest, load: Load) -> None:
        self.settings = settings
        self.forest = forest
        self.load = load

    @abstractmethod
    def arrive(self, client: Client) -> None:
        """Place a new client."""

    @abstractmethod
    def depart(self, client: Client) -> None:
        """Vacate a client's leaf."""

    @abstractmethod
    def resize(self, client: Client) -> None:
        """Serve a placed client whose window has changed."""

    def memory(self) -> dict[str, float]:
        """Whatever the policy knows that the forest does not show."""
        return {}

    def recall(self, memory: Mapping[str, float]) -> None:  # noqa: B027
        """Called once, before any event: take back `memory()`, and index a forest that may already hold clients."""

    def shares_layout_with(self, other: PolicySettings) -> bool:
        """Whether a policy with these settings can go on from this one's forest, rather than re-place everyone."""
        return other.name == self.settings.name

    def take_over(self) -> None:  # noqa: B027
        """Establish the policy's guarantee on a forest that other settings made."""
