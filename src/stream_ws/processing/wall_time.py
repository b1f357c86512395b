"""The time that a worker on the wall clock hands to the processor."""

from typing import NamedTuple


class WallTime(NamedTuple):
    """The slot under way, and how many slots later decisions take effect."""

    slot: int
    lead: int

    @classmethod
    def at(cls, now: int, lead: int, slot_length: int) -> "WallTime":
        """The arguments are nanoseconds. Decisions take effect in the first slot that starts from `now + lead` on."""
        slot = now // slot_length
        from_slot = -(-(now + lead) // slot_length)
        return cls(slot, from_slot - slot)
