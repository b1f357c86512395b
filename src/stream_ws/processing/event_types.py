"""An event as producers write it, and as the pools take it."""

from typing import Annotated, Any, Literal

from msgspec import UNSET, Meta, Struct, UnsetType

EventType = Literal["arrival", "departure", "configure", "tick", "close"]


class WireEvent(Struct, gc=False, omit_defaults=True):
    """An event as producers write it. Unknown fields are ignored."""

    type: EventType
    client: Annotated[str | int | None, Meta(description="An arrival and a departure need one.")] = None
    pool: str | None = None
    window: int | float | str | None = None
    slot: int | float | None = None
    time: int | float | str | None = None
    # Producers may have been sending fields with these names for their own ends, so they are checked only where used.
    stay: Annotated[Any, Meta(description="A string or number that names one visit of the client.")] = None
    lease: Annotated[Any, Meta(description='Slots, a duration, "none" or null.')] = UNSET
    max_channels: Annotated[Any, Meta(description='In a configure: a whole number, "none" or null.')] = UNSET
    policy: Annotated[Any, Meta(description="In a configure: a policy's name, or null.")] = UNSET


class Event(Struct, gc=False, omit_defaults=True):
    """A well-formed event, in whole slots. Encoded as JSON, it is a `WireEvent` again."""

    type: EventType
    pool: str
    client: str = ""  # Only an arrival and a departure have one.
    window: int = 0  # Only an arrival has one.
    slot: int | None = None  # None if the event does not say.
    stay: str | None = None
    # In a configure, UNSET leaves a setting as it is, None hands it back to its option, and "none" switches it off.
    lease: int | str | UnsetType | None = UNSET
    max_channels: int | str | UnsetType | None = UNSET
    policy: str | UnsetType | None = UNSET
