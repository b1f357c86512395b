"""The limits of the model, and the refusal of an event that breaks one."""

MAX_NAME = 256
MAX_WINDOW = 2**31
SLOT_LIMIT = 2**53  # every slot is exact in a double, so any JSON reader gets it right


class Refusal(ValueError):
    """An event was refused and changed nothing. The message gives the reason."""


def brief(value: object) -> str:
    """A value from outside, quoted and short enough for a message."""
    if isinstance(value, int) and value.bit_length() > 128:
        return "a huge number"
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def check_name(kind: str, name: str) -> None:
    if not isinstance(name, str) or not name:
        raise Refusal(f"{kind} must be a non-empty string, not {brief(name)}")
    if len(name) > MAX_NAME:
        raise Refusal(f"{kind} name has {len(name)} characters; the limit is {MAX_NAME}")


def check_window(window: int) -> None:
    if type(window) is not int or window < 1:
        raise Refusal(f"window must be a whole number of slots, at least 1, not {brief(window)}")
    if window > MAX_WINDOW:
        raise Refusal(f"window of {brief(window)} slots is past the limit of 2**31")


def check_slot(slot: int) -> None:
    if type(slot) is not int or slot < 0:
        raise Refusal(f"slot must be a whole number, at least 0, not {brief(slot)}")
    if slot >= SLOT_LIMIT:
        raise Refusal(f"slot {brief(slot)} is past the limit: it must be below 2**53")


def check_arrival(client: str, window: int, slot: int) -> None:
    """All three checks, in one call where they pass: this runs for every arrival."""
    well_typed = type(client) is str and type(window) is int and type(slot) is int
    if not (well_typed and 0 < len(client) <= MAX_NAME and 0 < window <= MAX_WINDOW and 0 <= slot < SLOT_LIMIT):
        check_name("client", client)
        check_window(window)
        check_slot(slot)
