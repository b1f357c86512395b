"""The policies, and the settings that choose and tune one. A new policy is one file and one line in `POLICIES`."""

import math
from collections.abc import Mapping

from msgspec import Struct
from msgspec.structs import force_setattr

from stream_ws.scheduling.forest import Forest
from stream_ws.scheduling.load import Load
from stream_ws.scheduling.policies.adaptive import Adaptive
from stream_ws.scheduling.policies.base import CappedPolicy, Policy
from stream_ws.scheduling.policies.classified import Classified
from stream_ws.scheduling.policies.lazy import DEFAULT_LAZY_LIMIT, Lazy, lazy_limit
from stream_ws.scheduling.policies.preemptive import Preemptive
from stream_ws.scheduling.refusals import Refusal

POLICIES: dict[str, type[Policy]] = {
    "preemptive": Preemptive,
    "lazy": Lazy,
    "classified": Classified,
    "adaptive": Adaptive,
}
DEFAULT_POLICY = "adaptive"
MAX_COST = 1e6


class PolicySettings(Struct, frozen=True):
    """The name of a policy, and the settings that tune it. A bad value raises `ValueError`."""

    name: str = DEFAULT_POLICY
    reallocation_cost: float = 1.0  # The weight of a move in the objective. `adaptive` also steers by it.
    lazy_limit: str = DEFAULT_LAZY_LIMIT
    big_channel: bool = True

    def __post_init__(self) -> None:
        if self.name not in POLICIES:
            raise ValueError(f"unknown policy {self.name!r}: choose from {', '.join(POLICIES)}")
        if math.isnan(self.reallocation_cost) or not 1 / MAX_COST <= self.reallocation_cost <= MAX_COST:
            raise ValueError(
                f"the reallocation cost must be above zero, from {1 / MAX_COST:f} to {MAX_COST:.0f}, "
                f"not {self.reallocation_cost:g}"
            )
        # Compiled code insists on the declared types, and callers have always been free to pass 1 for True or 1.0.
        force_setattr(self, "reallocation_cost", float(self.reallocation_cost))
        if not isinstance(self.lazy_limit, str):
            force_setattr(self, "lazy_limit", str(float(self.lazy_limit)))
        force_setattr(self, "big_channel", bool(self.big_channel))
        lazy_limit(self.lazy_limit)


def holds_cap(name: str) -> bool:
    return issubclass(POLICIES[name], CappedPolicy)


def check_holds_cap(name: str) -> None:
    if not holds_cap(name):
        able = " or ".join([other for other in POLICIES if holds_cap(other)])
        raise Refusal(f"policy {name} cannot hold a cap on channels: use {able}, or no cap")


def make_policy(settings: PolicySettings, forest: Forest, load: Load, memory: Mapping[str, float]) -> Policy:
    """The policy for a forest, which may hold clients already. `memory` is what an earlier policy stored."""
    policy = POLICIES[settings.name](settings, forest, load)
    policy.recall(memory)
    return policy
