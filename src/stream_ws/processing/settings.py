"""Everything besides the events that decides what the decisions are."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from stream_ws.processing.mapping.keys import KeyFormat
from stream_ws.processing.times import DAY, SECOND
from stream_ws.scheduling.policies import PolicySettings, check_holds_cap
from stream_ws.scheduling.settings import PoolSettings


class Clock(StrEnum):
    """What tells a pool the time: the worker's own clock, or the times that the events state."""

    WALL = "wall"
    EVENT = "event"


@dataclass(frozen=True)
class Limits:
    max_clients: int = 1_000_000  # In one pool.
    max_pools: int = 100_000  # In one partition.
    max_jump: int = 366 * DAY  # How far one event may move the event clock of a pool that has clients.


@dataclass(frozen=True)
class Settings:
    """All lengths of time are nanoseconds. A pool's `configure` events outrank its policy, cap and lease here."""

    policy: PolicySettings = field(default_factory=PolicySettings)
    pool_policies: Mapping[str, PolicySettings] = field(default_factory=dict)
    slot_length: int = SECOND
    clock: Clock = Clock.EVENT
    lead: int = 0  # How long after its event a decision takes effect.
    limits: Limits = field(default_factory=Limits)
    max_channels: int | None = None
    lease: int | None = None
    key_format: KeyFormat = KeyFormat.TEXT  # How the keys of the events topic are written.

    def __post_init__(self) -> None:
        if self.max_channels is not None:
            for policy in (self.policy, *self.pool_policies.values()):
                check_holds_cap(policy.name)

    def policy_of(self, pool: str) -> PolicySettings:
        return self.pool_policies.get(pool, self.policy)

    def options_of(self, pool: str) -> PoolSettings:
        """How a pool is run until it is configured otherwise."""
        return PoolSettings(
            self.policy_of(pool),
            self.max_channels,
            self.lease_slots,
            self.limits.max_clients,
            events_expire_leases=self.clock == Clock.EVENT,
        )

    @property
    def lead_slots(self) -> int:
        """The lead, rounded up to whole slots."""
        return -(-self.lead // self.slot_length)

    @property
    def lease_slots(self) -> int | None:
        """The lease, rounded down to whole slots."""
        return None if self.lease is None else self.lease // self.slot_length
