"""Who is in a pool, under which settings, and until when. This restates the rules, and uses none of the scheduler."""

from heapq import heapify, heappop, heappush
from typing import NamedTuple

from msgspec import UNSET

from stream_ws.processing.events import Event
from stream_ws.scheduling.policies import DEFAULT_POLICY, holds_cap

OFF = "none"
_SETTINGS = ("max_channels", "lease", "policy")


class Options(NamedTuple):
    """What the run's options say about a pool, until a `configure` says otherwise."""

    max_channels: int | None = None
    lease: int | None = None  # It is in slots.
    policy: str = DEFAULT_POLICY  # It matters only because some policies refuse a cap.


class Lapse(NamedTuple):
    """The first slot in which a client's lease has run out. Sorting these gives the order of expiry."""

    slot: int
    client: str


class _Heard(NamedTuple):
    slot: int
    own_lease: int | str | None


class Members:
    def __init__(self, options: Options) -> None:
        self.windows: dict[str, int] = {}
        self.max_channels = options.max_channels
        self.lease = options.lease
        self._options = options
        self._configured: dict[str, object] = {}
        self._stays: dict[str, str] = {}
        self._heard: dict[str, _Heard] = {}
        self._lapses: list[Lapse] = []  # This is a heap. An entry that a later arrival has outdated is skipped.

    def is_malformed(self, event: Event) -> bool:
        """Whether the pool's settings make it refuse an event that reads well."""
        if event.type == "arrival":
            return self.lease is not None and isinstance(event.lease, str) and event.lease != OFF
        if event.type != "configure" or (event.max_channels is UNSET and event.policy is UNSET):
            return False
        configured = self._configured_after(event)
        cap = _in_force(configured.get("max_channels"), self._options.max_channels)
        return cap is not None and not holds_cap(str(configured.get("policy") or self._options.policy))

    def is_stale(self, departure: Event) -> bool:
        return departure.stay is not None and self._stays.get(departure.client, departure.stay) != departure.stay

    def set_window(self, client: str, window: int) -> None:
        """A window of 0 takes the client out."""
        if window:
            self.windows[client] = window
            self._queue(client)
        else:
            self.windows.pop(client, None)

    def forget(self, client: str) -> None:
        """Drop what was heard from a client that is not a member."""
        self._stays.pop(client, None)
        self._heard.pop(client, None)

    def hear(self, arrival: Event, slot: int) -> None:
        """Note a client's latest arrival, which sets its stay and renews its lease."""
        client = arrival.client
        if arrival.stay is None:
            self._stays.pop(client, None)
        else:
            self._stays[client] = arrival.stay
        self._heard[client] = _Heard(slot, arrival.lease if self.lease and arrival.lease else None)
        self._queue(client)

    def configure(self, event: Event, slot: int) -> bool:
        """Returns whether the lease has changed."""
        self._configured = self._configured_after(event)
        self.max_channels = _in_force(self._configured.get("max_channels"), self._options.max_channels)
        old = self.lease
        self.lease = _in_force(self._configured.get("lease"), self._options.lease)
        if self.lease == old:
            return False
        if self.lease is None:
            self._heard = dict.fromkeys(self._heard, _Heard(slot, own_lease=None))
        elif old is None or self.lease < old:  # Nobody knew that it had to renew so soon, so every lease starts again.
            self._heard = {client: heard._replace(slot=slot) for client, heard in self._heard.items()}
        self._sort_lapses()
        return True

    def forget_settings(self, slot: int) -> None:
        self.configure(Event("configure", "", max_channels=None, lease=None, policy=None), slot)

    def lapse_of(self, client: str) -> int | None:
        """The first slot in which the client's lease has run out, or None if it never does."""
        heard = self._heard.get(client)
        if heard is None or self.lease is None or heard.own_lease == OFF:
            return None
        length = heard.own_lease if isinstance(heard.own_lease, int) else self.lease
        return heard.slot + length + 1

    def first_lapse(self) -> Lapse | None:
        while self._lapses:
            first = self._lapses[0]
            if first.client in self.windows and self.lapse_of(first.client) == first.slot:
                return first
            heappop(self._lapses)
        return None

    def _queue(self, client: str) -> None:
        lapse = self.lapse_of(client)
        if lapse is not None:
            heappush(self._lapses, Lapse(lapse, client))
        if len(self._lapses) > 4 * len(self._heard) + 100:
            self._sort_lapses()

    def _sort_lapses(self) -> None:
        slots = {client: self.lapse_of(client) for client in self._heard}
        self._lapses = [Lapse(slot, client) for client, slot in slots.items() if slot is not None]
        heapify(self._lapses)

    def _configured_after(self, event: Event) -> dict[str, object]:
        stated = {name: getattr(event, name) for name in _SETTINGS}
        return self._configured | {name: value for name, value in stated.items() if value is not UNSET}


def _in_force(configured: object, option: int | None) -> int | None:
    if configured is None:
        return option
    return configured if isinstance(configured, int) else None
