"""What a pool counts as it goes, and the figures that follow from it."""

from msgspec import Struct


class Tally(Struct, gc=False):
    """A pool's place in time and its running sums. It is stored, so the figures go on after a restore."""

    seq: int = 0
    rounds: int = 0
    slot: int = 0  # the latest slot that an event has stated
    from_slot: int = 0  # of the latest decision
    reallocations: int = 0
    retimes: int = 0
    bridges: int = 0
    channel_slots: int = 0  # up to `from_slot`, bridges included
    peak_ratio: float = 1.0
    # The means cover the rounds that end with at least one client.
    busy_rounds: int = 0
    ratio_sum: float = 0.0
    objective_sum: float = 0.0
    bridge_channels_sum: int = 0

    def end_busy_round(self, ratio: float, cost: float, bridge_channels: int) -> None:
        self.busy_rounds += 1
        self.ratio_sum += ratio
        self.objective_sum += cost * self.reallocations / self.rounds + ratio
        self.bridge_channels_sum += bridge_channels
        if ratio > self.peak_ratio:
            self.peak_ratio = ratio


class Figures(Struct, frozen=True, gc=False):
    """A pool after its latest round. docs/model.md defines each figure."""

    policy: str
    rounds: int
    clients: int
    load: float
    lower_bound: int
    channels: int
    reallocations: int
    retimes: int
    bridges: int
    ratio: float
    mean_ratio: float
    objective: float
    mean_objective: float
    peak_objective: float
    mean_bridge_channels: float
    channel_slots: int
