"""What a pool counts as it goes. The counts are stored in its header, so the figures go on after a restore."""

from msgspec import Struct


class Tally(Struct, gc=False):
    """A pool's place in time, and the sums that grow with its rounds."""

    seq: int = 0
    rounds: int = 0
    slot: int = 0  # The latest slot of any round.
    from_slot: int = 0  # The slot in which the latest decision takes effect.
    reallocations: int = 0
    retimes: int = 0
    bridges: int = 0
    channel_slots: int = 0  # Counted up to `from_slot`, bridges included.
    peak_ratio: float = 1.0
    # The means cover the rounds that end with at least one client, which are called busy.
    busy_rounds: int = 0
    ratio_sum: float = 0.0
    objective_sum: float = 0.0
    bridge_channels_sum: int = 0


class Counts(Struct, gc=False, omit_defaults=True):
    """The counts that format 1 did not have. In a pool that was stored without them, they start from zero."""

    peak_channels: int = 0
    turned_away: int = 0
    expired: int = 0
    stale: int = 0
    rounds_before: int = 0  # The rounds up to the pool's last close, which its figures leave out.
