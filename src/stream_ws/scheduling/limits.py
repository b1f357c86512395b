"""The limits of the model, and the refusal of an event that breaks one."""

from typing import Final

from stream_ws.scheduling.refusals import LIMIT
from stream_ws.scheduling.refusals import Refusal as Refusal

MAX_NAME: Final = 256
MAX_WINDOW: Final[int] = 2**31
MAX_CAP: Final[int] = 2**31
MAX_LEASE: Final[int] = 2**52
SLOT_LIMIT: Final[int] = 2**53  # Below this every slot is exact as a double, so any JSON reader gets it right.


def brief(value: object) -> str:
    """A value from outside, quoted and short enough for a message."""
    if isinstance(value, int) and value.bit_length() > 128:
        return "a huge number"
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def check_name(kind: str, name: object) -> None:
    if not isinstance(name, str) or not name:
        raise Refusal(f"{kind} must be a non-empty string, not {brief(name)}")
    if len(name) > MAX_NAME:
        raise Refusal(f"{kind} name has {len(name)} characters; the limit is {MAX_NAME}", LIMIT)


def check_window(window: object) -> None:
    if type(window) is not int or window < 1:
        raise Refusal(f"window must be a whole number of slots, at least 1, not {brief(window)}")
    if window > MAX_WINDOW:
        raise Refusal(f"window of {brief(window)} slots is past the limit of 2**31", LIMIT)


def check_slot(slot: object) -> int:
    if type(slot) is not int or slot < 0:
        raise Refusal(f"slot must be a whole number, at least 0, not {brief(slot)}")
    if slot >= SLOT_LIMIT:
        raise Refusal(f"slot {brief(slot)} is past the limit: it must be below 2**53", LIMIT)
    return slot


def check_cap(max_channels: object) -> None:
    if type(max_channels) is not int or max_channels < 1:
        raise Refusal(f'max_channels must be a whole number, at least 1, or "none", not {brief(max_channels)}')
    if max_channels > MAX_CAP:
        raise Refusal(f"max_channels of {brief(max_channels)} is past the limit of 2**31", LIMIT)


def check_lease(lease: object) -> None:
    if type(lease) is not int or lease < 1:
        raise Refusal(f'lease must be from one slot to 2**52 slots long, or "none", not {brief(lease)}')
    if lease > MAX_LEASE:
        raise Refusal(f"lease of {brief(lease)} slots is past the limit of 2**52", LIMIT)


def check_arrival(client: object, window: object, slot: object) -> None:
    """Check a client's name, a window and a slot. This runs for every arrival, so good values pass in one step."""
    if type(client) is str and type(window) is int and type(slot) is int:
        within_limits = 0 < len(client) <= MAX_NAME and 0 < window <= MAX_WINDOW and 0 <= slot < SLOT_LIMIT
        if within_limits:
            return
    check_name("client", client)
    check_window(window)
    check_slot(slot)
