"""What each kind of event does to a pool: who joins, renews, expires and leaves, and under which settings.

Every event first *catches up*: settings that changed with a restart take effect, and clients whose leases have run out
are released. Only then is the event itself served. `Schedule` plays the rounds that result.
"""

from collections.abc import Iterable
from typing import Final

from msgspec import UNSET

from stream_ws.scheduling.changes import Changes, refused, unchanged
from stream_ws.scheduling.decisions import Reason
from stream_ws.scheduling.forest import NO_CAP
from stream_ws.scheduling.leases import FOREVER, Expiry, Leases
from stream_ws.scheduling.limits import brief, check_lease
from stream_ws.scheduling.policies import PolicySettings
from stream_ws.scheduling.refusals import LIMIT, NO_ROOM, UNKNOWN_CLIENT, Refusal
from stream_ws.scheduling.rows import FORMAT_VERSION, Header, Row
from stream_ws.scheduling.schedule import Schedule
from stream_ws.scheduling.settings import OFF, Configuration, PoolSettings
from stream_ws.scheduling.tally import Counts, Tally
from stream_ws.scheduling.tree import Client

_NO_COUNTS: Final = Counts()
_NOT_CONFIGURED: Final = Configuration()


class Lifecycle:
    """The arguments of its methods have been checked. A refusal is returned among the changes, and is not raised."""

    def __init__(self, name: str, options: PoolSettings, header: Header, rows: Iterable[Row]) -> None:
        self.options = options
        self.configured = header.configured or Configuration()
        self.settings = self.configured.over(options)
        self.is_closed = header.closed
        self.schedule = Schedule(name, header, rows)
        self.leases = Leases(self.schedule.clients, header.lease or 0, header.leases_from)
        self.latest_tick = header.latest_tick
        self._latest_renewal = header.latest_renewal
        self._clients_with_stay = len([client for client in self.schedule.clients.values() if client.stay is not None])
        self._was_guarded = header.guarded or self.needs_guard()
        self._max_clients = NO_CAP if options.max_clients is None else options.max_clients
        self._events_expire_leases = options.events_expire_leases
        # A restart has changed the options, and the next event is to put the new cap or lease into force.
        self._has_pending_settings = (
            self.settings.max_channels != header.max_channels or self.settings.lease != header.lease
        )
        if self.settings.policy != header.policy and not self._has_pending_settings:
            self.schedule.next_policy = self.settings.policy

    def latest_round_or_tick(self) -> int:
        """The latest slot of any round or tick."""
        round_slot = self.schedule.ledger.slot
        return round_slot if round_slot > self.latest_tick else self.latest_tick

    def clock(self) -> int:
        """The latest slot that the pool knows to have come."""
        return max(self.latest_round_or_tick(), self._latest_renewal)

    def arrive(self, name: str, window: int, slot: int, lead: int, stay: str | None, lease: object) -> Changes:
        """Raises `Refusal`, before anything has changed, if the pool has a lease and the client's own is not valid."""
        own_lease = 0 if lease is None or lease is UNSET else self._own_lease(lease)
        earlier = self._catch_up(slot, lead)
        client = self.schedule.clients.get(name)
        if client is None:
            client = Client(name, window)
            changes = self._admit(client, slot, lead)
        elif client.window != window:
            changes = self._resize(client, window, slot, lead)
        else:
            changes = unchanged()
        # A client that is refused a tighter window has still been heard.
        updates_lease_or_stay = self.leases.length > 0 or stay is not None or client.stay is not None
        if updates_lease_or_stay and client.decision is not None:
            self._hear(client, slot, stay, own_lease, changes)
        return changes if earlier is None else _joined(earlier, changes)

    def depart(self, name: str, slot: int, lead: int, stay: str | None) -> Changes:
        earlier = self._catch_up(slot, lead)
        client = self.schedule.clients.get(name)
        if client is None:
            changes = refused(unknown_client(name))
        elif stay is not None and client.stay is not None and stay != client.stay:
            self.schedule.ledger.stale += 1
            changes = Changes([], [])
        else:
            changes = self._release(client, slot, lead, None)
        return changes if earlier is None else _joined(earlier, changes)

    def configure(self, configured: Configuration, slot: int, lead: int) -> Changes:
        earlier = self._catch_up(slot, lead)
        self.is_closed = False
        self.configured = configured
        self.settings = configured.over(self.options)
        return _joined(earlier, self._put_settings_into_force(slot, lead))

    def tick(self, slot: int, lead: int) -> Changes:
        changes = self._catch_up(slot, lead) or unchanged()
        if self._events_expire_leases and slot > self.latest_tick and not self.is_closed:
            self.latest_tick = slot
            changes.header_changed = True
        return changes

    def close(self, slot: int, lead: int) -> Changes:
        """Release everyone. The pool then goes on from `closed_header`, with a new lifecycle."""
        earlier = self._catch_up(slot, lead)
        changes = self.schedule.release_everyone(slot, lead) if self.schedule.clients else Changes([], [])
        return _joined(earlier, changes)

    def expire(self, expiry: Expiry, slot: int, lead: int) -> Changes:
        """Release, in `slot`, the clients that are proven silent. Only this ends a lease on the wall clock."""
        changes = self._catch_up(slot, lead) or unchanged()
        released = 0
        client = self.leases.first_expired(expiry.read_until)
        while client is not None and released < expiry.most_clients:
            end_of_grace = min(expiry.reachable_since + self.leases.length_of(client) + 1, expiry.grace_ends)
            if end_of_grace > expiry.read_until:
                self.leases.postpone(client, end_of_grace)
            else:
                changes.extend(self._release_expired(client, slot, lead))
                released += 1
            client = self.leases.first_expired(expiry.read_until)
        return changes

    def next_tick(self) -> int | None:
        """The first slot in which a tick would have something to do."""
        return 0 if self._has_pending_settings and not self.is_closed else self.leases.next_expiry()

    def needs_guard(self) -> bool:
        """Whether the pool holds something that a worker of format 1 would drop without a word."""
        return (
            self.is_closed
            or self.schedule.forest.cap != NO_CAP
            or self.leases.length > 0
            or self._clients_with_stay > 0
        )

    def header(self) -> Header:
        schedule = self.schedule
        counts = schedule.ledger.counts()
        return Header(
            version=FORMAT_VERSION,
            policy=schedule.policy.settings,
            tally=schedule.ledger.tally(),
            memory=schedule.policy.memory(),
            counts=None if counts == _NO_COUNTS else counts,
            max_channels=None if schedule.forest.cap == NO_CAP else schedule.forest.cap,
            lease=self.leases.length or None,
            configured=None if self.configured == _NOT_CONFIGURED else self.configured,
            latest_tick=self.latest_tick,
            latest_renewal=self._latest_renewal,
            leases_from=self.leases.started,
            closed=self.is_closed,
            guarded=self._was_guarded,
        )

    def closed_header(self) -> Header:
        """All that a closed pool keeps: what lets `seq`, `round` and `from_slot` go on if its name is used again."""
        old = self.schedule.ledger
        tally = Tally(seq=old.seq, rounds=old.rounds, slot=old.slot, from_slot=old.from_slot)
        counts = Counts(rounds_before=old.rounds)
        return Header(FORMAT_VERSION, PolicySettings(), tally, {}, counts, closed=True, guarded=True)

    def _catch_up(self, slot: int, lead: int) -> Changes | None:
        """What has to happen before an event in `slot`. Usually that is nothing."""
        if not self._has_pending_settings and self.leases.length == 0:
            return None
        changes = None
        if self._has_pending_settings and not self.is_closed:
            changes = self._put_settings_into_force(slot, lead)
        client = self.leases.first_expired(slot) if self._events_expire_leases else None
        while client is not None:
            assert client.lease is not None
            changes = _joined(changes, self._release_expired(client, client.lease.queued_for, lead))
            client = self.leases.first_expired(slot)
        return changes

    def _put_settings_into_force(self, slot: int, lead: int) -> Changes:
        self._has_pending_settings = False
        settings = self.settings
        changes = self.schedule.reconfigure(settings.policy, settings.max_channels or NO_CAP, slot, lead)
        lease = settings.lease or 0
        if lease != self.leases.length:
            if self.schedule.clients:
                self._latest_renewal = max(slot, self.clock())
            changes.rows += self.leases.change_length(lease, self._latest_renewal)
        self._was_guarded = self._was_guarded or self.needs_guard()
        return changes

    def _own_lease(self, lease: object) -> int:
        if self.settings.lease is None:
            return 0
        if lease == OFF:
            return FOREVER
        check_lease(lease)
        assert isinstance(lease, int)
        return lease

    def _admit(self, client: Client, slot: int, lead: int) -> Changes:
        if self.is_closed:
            self.is_closed = False
            self._put_settings_into_force(slot, lead)
        if len(self.schedule.clients) >= self._max_clients:
            message = f"the pool is full: the limit is {self._max_clients} clients (--max-clients)"
            return refused(Refusal(message, LIMIT))
        changes = self.schedule.admit(client, slot, lead)
        return self._turn_away(client, client.window) if changes is None else changes

    def _resize(self, client: Client, window: int, slot: int, lead: int) -> Changes:
        changes = self.schedule.resize(client, window, slot, lead)
        return self._turn_away(client, window) if changes is None else changes

    def _turn_away(self, client: Client, window: int) -> Changes:
        forest = self.schedule.forest
        message = f"no room for client {brief(client.name)} with window {window}"
        if client.decision is not None:
            message += f" under the cap of {forest.cap}; it keeps window {client.window}"
        elif forest.is_draining():
            message += f" until the pool has drained to its cap of {forest.cap}"
        else:
            message += f" under the cap of {forest.cap}"
        self.schedule.ledger.turned_away += 1
        changes = refused(Refusal(message, NO_ROOM))
        changes.header_changed = True
        return changes

    def _hear(self, client: Client, slot: int, stay: str | None, own_lease: int, changes: Changes) -> None:
        """Note what an arrival says besides its window: its stay, and that the client is alive."""
        if self.leases.length == 0 and stay == client.stay:
            return
        self._set_stay(client, stay)
        if self.leases.length > 0:
            self._latest_renewal = max(slot, self.clock())
            self.leases.renew(client, self._latest_renewal, own_lease)
        changes.header_changed = True
        if not changes.rows:
            changes.rows.append(client.name)

    def _set_stay(self, client: Client, stay: str | None) -> None:
        if client.stay is not None:
            self._clients_with_stay -= 1
        client.stay = stay
        if stay is not None:
            self._clients_with_stay += 1
            self._was_guarded = True

    def _release_expired(self, client: Client, slot: int, lead: int) -> Changes:
        self.schedule.ledger.expired += 1
        return self._release(client, slot, lead, "expired")

    def _release(self, client: Client, slot: int, lead: int, reason: Reason | None) -> Changes:
        if client.stay is not None:
            self._clients_with_stay -= 1
        return self.schedule.release(client, slot, lead, reason)


def unknown_client(name: object) -> Refusal:
    return Refusal(f"departure of unknown client {brief(name)}", UNKNOWN_CLIENT)


def _joined(earlier: Changes | None, later: Changes) -> Changes:
    if earlier is None:
        return later
    earlier.extend(later)
    return earlier
