"""A pool's settings come from two places: the options, which hold for all pools, and its own `configure` events."""

from typing import Final, Literal

from msgspec import Struct
from msgspec.structs import replace

from stream_ws.scheduling.limits import Refusal, brief, check_cap, check_lease
from stream_ws.scheduling.policies import DEFAULT_POLICY, POLICIES, PolicySettings, check_holds_cap, holds_cap

OFF: Final = "none"  # This switches a cap or a lease off, whatever the option says.
Configured = int | Literal["none"] | None


class PoolSettings(Struct, frozen=True):
    """How one pool is to be run. None stands for no cap, no lease or no limit."""

    policy: PolicySettings
    max_channels: int | None = None
    lease: int | None = None  # In slots.
    max_clients: int | None = None
    # On the wall clock a worker may be far behind, so the time at which it serves an event proves nobody silent.
    events_expire_leases: bool = True

    def __post_init__(self) -> None:
        if self.max_channels is not None:
            check_cap(self.max_channels)
        if self.lease is not None:
            check_lease(self.lease)


class Configuration(Struct, frozen=True, omit_defaults=True):
    """What a pool's `configure` events have set. None leaves a setting to its option."""

    max_channels: Configured = None
    lease: Configured = None
    policy: str | None = None

    def __post_init__(self) -> None:
        if self.max_channels is not None and self.max_channels != OFF:
            check_cap(self.max_channels)
        if self.lease is not None and self.lease != OFF:
            check_lease(self.lease)
        if self.policy is not None and (not isinstance(self.policy, str) or self.policy not in POLICIES):
            raise Refusal(f"unknown policy {brief(self.policy)}: choose from {', '.join(POLICIES)}")

    def check_against(self, options: PoolSettings) -> None:
        """Refuse a configuration that would put a cap on a policy that cannot hold one."""
        if _chosen(self.max_channels, options.max_channels) is not None:
            check_holds_cap(self.policy or options.policy.name)

    def over(self, options: PoolSettings) -> PoolSettings:
        """The settings that result.

        Options can change between restarts, and may then pair a cap with a policy that cannot hold it. A channel that
        does not exist must never be used, so the cap wins, and the pool runs the default policy.
        """
        max_channels = _chosen(self.max_channels, options.max_channels)
        policy = self.policy or options.policy.name
        if max_channels is not None and not holds_cap(policy):
            policy = DEFAULT_POLICY
        return replace(
            options,
            policy=replace(options.policy, name=policy),
            max_channels=max_channels,
            lease=_chosen(self.lease, options.lease),
        )


def _chosen(configured: Configured, option: int | None) -> int | None:
    if configured is None:
        return option
    return configured if isinstance(configured, int) else None
