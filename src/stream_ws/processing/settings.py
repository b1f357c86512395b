"""Everything besides the events that decides what the decisions are."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from stream_ws.processing.times import DAY, SECOND
from stream_ws.scheduling.policies import PolicySettings


class Clock(StrEnum):
    WALL = "wall"
    EVENT = "event"


@dataclass(frozen=True)
class Limits:
    max_clients: int = 1_000_000  # in a pool
    max_pools: int = 100_000  # in a partition
    max_jump: int = 366 * DAY  # of the event clock, in a pool that has clients


@dataclass(frozen=True)
class Settings:
    """Lengths of time are nanoseconds."""

    policy: PolicySettings = field(default_factory=PolicySettings)
    pool_policies: Mapping[str, PolicySettings] = field(default_factory=dict)
    slot_length: int = SECOND
    clock: Clock = Clock.EVENT
    lead: int = 0
    limits: Limits = field(default_factory=Limits)

    def policy_of(self, pool: str) -> PolicySettings:
        return self.pool_policies.get(pool, self.policy)

    @property
    def lead_slots(self) -> int:
        return -(-self.lead // self.slot_length)
