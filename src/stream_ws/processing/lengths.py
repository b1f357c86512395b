"""Windows, leases and caps as producers write them, turned into whole numbers.

A window or a lease is a number of slots, or a duration such as "30s". Both are rounded down to whole slots.
"""

from stream_ws.processing.times import NUMBER, parse_duration
from stream_ws.scheduling.limits import brief, check_lease, check_window
from stream_ws.scheduling.refusals import Refusal
from stream_ws.scheduling.settings import OFF


def window_in_slots(window: float | str | None, slot_length: int) -> int:
    if window is None:
        raise Refusal("an arrival needs a window")
    slots = _in_slots("window", window, slot_length)
    check_window(slots)
    return slots


def lease_in_slots(lease: object, slot_length: int) -> int | str | None:
    """The lease of a `configure`. None and "none" stay as they are."""
    if lease is None:
        return None
    if lease == OFF:
        return OFF
    if isinstance(lease, bool) or not isinstance(lease, int | float | str):
        raise Refusal(f'lease must be slots, a duration such as "5m", or "none", not {brief(lease)}')
    slots = _in_slots("lease", lease, slot_length)
    check_lease(slots)
    return slots


def own_lease(lease: object, slot_length: int) -> int | str | None:
    """The lease of an arrival. One that is not valid is kept as text, since only a pool that has a lease refuses it."""
    try:
        return lease_in_slots(lease, slot_length)
    except Refusal:
        return lease[:60] if isinstance(lease, str) else brief(lease)


def whole_cap(max_channels: object) -> int | str | None:
    """The cap of a `configure`, where 8.0 and "8" mean 8. The pool's `Configuration` checks its range."""
    if isinstance(max_channels, float) and max_channels.is_integer():
        return int(max_channels)
    if isinstance(max_channels, str) and NUMBER.fullmatch(max_channels) and max_channels.isdigit():
        return int(max_channels)
    if max_channels is None or isinstance(max_channels, int | str):
        return max_channels
    raise Refusal(f'max_channels must be a whole number, at least 1, or "none", not {brief(max_channels)}')


def _in_slots(field: str, length: float | str, slot_length: int) -> int:
    if not isinstance(length, str):
        slots = int(length)
    elif NUMBER.fullmatch(length):
        slots = int(length.partition(".")[0])
    else:
        try:
            slots = parse_duration(length) // slot_length
        except Refusal as refusal:
            raise Refusal(f"{field} {refusal}") from None
    if slots < 1:
        raise Refusal(f"{field} {brief(length)} is shorter than one slot")
    return slots
