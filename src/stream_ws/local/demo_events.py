"""What the demo plays: to which policies, how fast, and how often."""

from collections.abc import Callable, Iterator, Sequence

from msgspec import UNSET
from msgspec.structs import replace

from stream_ws.processing.events import Event
from stream_ws.processing.settings import Settings
from stream_ws.processing.times import SECOND
from stream_ws.scheduling.policies import POLICIES, holds_cap

_LONGEST_SECONDS = 12
_EVENTS_PER_SECOND = 100  # A short log is played at about this rate, so that it can be watched.


def policies_for(events: Sequence[Event], settings: Settings) -> list[str]:
    """All the policies, or if any pool gets a cap, those that can hold one."""
    has_cap = settings.max_channels is not None or any(isinstance(event.max_channels, int) for event in events)
    return [policy for policy in POLICIES if holds_cap(policy) or not has_cap]


def without_choice_of_policy(event: Event) -> Event:
    """A `configure` that names a policy would give that policy to all the pools that are being compared."""
    return event if event.policy is UNSET else replace(event, policy=UNSET)


def pace(events: Sequence[Event], slot_length: int) -> float:
    """The multiple of real time at which the events take long enough to watch, and no longer."""
    real_seconds = _slots_spanned(events) * slot_length / SECOND
    seconds_to_watch = min(_LONGEST_SECONDS, 1 + len(events) / _EVENTS_PER_SECOND)
    return real_seconds / seconds_to_watch


def repeated(events: Sequence[Event], again: Callable[[], bool] = lambda: True) -> Iterator[Event]:
    """The events, and then the same in later slots for as long as `again` says so."""
    yield from events
    span = _slots_spanned(events)
    shift = span
    while again():
        for event in events:
            yield event if event.slot is None else replace(event, slot=event.slot + shift)
        shift += span


def _slots_spanned(events: Sequence[Event]) -> int:
    slots = [event.slot for event in events if event.slot is not None]
    return max(slots, default=0) - min(slots, default=0) + 1
