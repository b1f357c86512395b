"""A pool is one independent set of clients and channels, and `Pool` is the scheduler's public face.

It checks its arguments and leaves the work to `Lifecycle`. A pool that is restored from its header and rows goes on
exactly as the original would.
"""

from collections.abc import Iterable, Iterator
from hashlib import sha256
from typing import Any, Self

from msgspec import UNSET, UnsetType

from stream_ws.scheduling.changes import unchanged
from stream_ws.scheduling.client_rows import row_of
from stream_ws.scheduling.decisions import Decision
from stream_ws.scheduling.figures import Figures, figures_of
from stream_ws.scheduling.leases import Expiry
from stream_ws.scheduling.lifecycle import Lifecycle, unknown_client
from stream_ws.scheduling.limits import MAX_NAME, check_arrival, check_name, check_slot
from stream_ws.scheduling.policies import DEFAULT_POLICY, PolicySettings, check_holds_cap
from stream_ws.scheduling.rows import FORMAT_VERSION, Header, Row
from stream_ws.scheduling.settings import Configuration, PoolSettings
from stream_ws.scheduling.tally import Tally

DEFAULT_POOL = "default"

Stay = str | int | float | None
Setting = int | str | UnsetType | None


class Pool:
    """The scheduler for one pool.

    `policy` is a policy's name, or `PolicySettings` to tune it too. With `max_channels`, only the channels below that
    number are used. With `lease`, a client that is not heard for more than that many slots is released.

    Each event's method returns its decisions, after the releases of any leases that ran out before it. They take
    effect in `slot + lead`, or where the previous ones did if that is later. An event that cannot be served raises
    `Refusal`, a `ValueError`.
    """

    def __init__(
        self,
        policy: str | PolicySettings = DEFAULT_POLICY,
        name: str = DEFAULT_POOL,
        max_channels: int | None = None,
        lease: int | None = None,
    ) -> None:
        check_name("pool", name)
        self.name = name
        options = PoolSettings(PolicySettings(policy) if isinstance(policy, str) else policy, max_channels, lease)
        if max_channels is not None:
            check_holds_cap(options.policy.name)
        self._load(options, _first_header(options), ())

    def __len__(self) -> int:
        return len(self._clients)

    def __bool__(self) -> bool:
        return True

    def __contains__(self, client: str) -> bool:
        return client in self._clients

    def __iter__(self) -> Iterator[str]:
        return iter(self._clients)

    def __getstate__(self) -> dict[str, Any]:
        """Compiled objects cannot be copied or pickled, so a pool is copied as its header and rows."""
        state = {name: value for name, value in vars(self).items() if name not in ("lifecycle", "_clients", "changes")}
        state["_stored"] = (self.lifecycle.options, self.header(), [self.row(client) for client in self])
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        stored = state.pop("_stored")
        vars(self).update(state)
        self._load(*stored)

    @property
    def slot(self) -> int:
        """The latest slot of any round or tick."""
        return self.lifecycle.latest_round_or_tick()

    @property
    def clock(self) -> int:
        """The latest slot of any round, tick or renewal of a lease."""
        return self.lifecycle.clock()

    @property
    def from_slot(self) -> int:
        """The slot in which the latest decision takes effect. No later decision can take effect before it."""
        return self.lifecycle.schedule.ledger.from_slot

    @property
    def settings(self) -> PoolSettings:
        """The policy, cap and lease that result from the pool's options and its `configure` events."""
        return self.lifecycle.settings

    @property
    def is_closed(self) -> bool:
        return self.lifecycle.is_closed

    def arrive(
        self, client: str, window: int, slot: int, lead: int = 0, *, stay: Stay = None, lease: Setting = None
    ) -> list[Decision]:
        """Admit a client, or change its window. An active client's own window again only renews its lease.

        `stay` names this visit of the client. Its own `lease` counts only in a pool that has one.
        """
        self.changes = _NO_CHANGES
        check_arrival(client, window, slot)
        stay = None if stay is None else stay_name(stay)
        self.changes = self.lifecycle.arrive(client, window, slot, int(lead), stay, lease)
        return self.changes.outcome()

    def depart(self, client: str, slot: int, lead: int = 0, *, stay: Stay = None) -> list[Decision]:
        """Release a client, unless the departure is stale because it names another `stay` than the latest arrival."""
        self.changes = _NO_CHANGES
        check_slot(slot)
        if not isinstance(client, str):
            raise unknown_client(client)
        self.changes = self.lifecycle.depart(client, slot, int(lead), None if stay is None else stay_name(stay))
        return self.changes.outcome()

    def configure(
        self,
        slot: int | None = None,
        lead: int = 0,
        *,
        max_channels: Setting = UNSET,
        lease: Setting = UNSET,
        policy: str | UnsetType | None = UNSET,
    ) -> list[Decision]:
        """Change settings. None goes back to what the pool was created with, and "none" switches a cap or lease off."""
        self.changes = _NO_CHANGES
        slot = self._given_or_latest(slot)
        old = self.lifecycle.configured
        values: dict[str, Any] = {
            "max_channels": old.max_channels if max_channels is UNSET else max_channels,
            "lease": old.lease if lease is UNSET else lease,
            "policy": old.policy if policy is UNSET else policy,
        }
        configured = Configuration(**values)
        if max_channels is not UNSET or policy is not UNSET:
            configured.check_against(self.lifecycle.options)
        self.changes = self.lifecycle.configure(configured, slot, int(lead))
        return self.changes.outcome()

    def tick(self, slot: int, lead: int = 0) -> list[Decision]:
        """Say that `slot` has come, which releases the clients whose leases have run out by then."""
        self.changes = _NO_CHANGES
        check_slot(slot)
        self.changes = self.lifecycle.tick(slot, int(lead))
        return self.changes.outcome()

    def close(self, slot: int | None = None, lead: int = 0) -> list[Decision]:
        """Release every client in one round, and forget what was configured and counted. The pool may be used again."""
        self.changes = _NO_CHANGES
        changes = self.lifecycle.close(self._given_or_latest(slot), int(lead))
        self._load(self.lifecycle.options, self.lifecycle.closed_header(), ())
        self.changes = changes
        return changes.outcome()

    def figures(self) -> Figures:
        schedule = self.lifecycle.schedule
        return figures_of(self.header(), schedule.load, schedule.forest.channels)

    # Leases on the wall clock, for the worker.

    def next_tick(self) -> int | None:
        """The first slot in which a tick would have something to do, or None if there is no such slot."""
        return self.lifecycle.next_tick()

    def expire(self, expiry: Expiry, slot: int, lead: int = 0) -> list[Decision]:
        """Release the clients that are proven silent."""
        self.changes = self.lifecycle.expire(expiry, slot, lead)
        return self.changes.outcome()

    # State, for whoever stores it. `changes` is what the latest event changed, even if it was refused.

    def touched(self) -> Iterable[str]:
        """The clients whose rows the latest event may have changed. A row can change without a decision."""
        return self.changes.rows

    def header(self) -> Header:
        return self.lifecycle.header()

    def row(self, name: str) -> Row | None:
        """A client's row, or None if it is not active."""
        client = self._clients.get(name)
        return None if client is None else row_of(client)

    def needs_guard(self) -> bool:
        """Whether the pool has a cap, a lease or a stay, or is closed. Workers of format 1 know none of these."""
        return self.lifecycle.needs_guard()

    @classmethod
    def restore(
        cls,
        name: str,
        header: Header,
        rows: Iterable[Row],
        policy: PolicySettings | None = None,
        max_channels: int | None = None,
        lease: int | None = None,
    ) -> Self:
        """The pool that wrote these, in any order. Another `policy` than the header's takes over in the next round.

        The cap and the lease that are in force come from the header. Those that the pool was created with are not
        stored, so pass them again if it is to go back to them after a `configure` or a `close`.
        """
        configured = header.configured or Configuration()
        if max_channels is None and configured.max_channels is None:
            max_channels = header.max_channels
        if lease is None and configured.lease is None:
            lease = header.lease
        options = PoolSettings(policy or header.policy, max_channels, lease)
        return cls.with_options(name, options, header, rows)

    @classmethod
    def with_options(
        cls, name: str, options: PoolSettings, header: Header | None = None, rows: Iterable[Row] = ()
    ) -> Self:
        """A new or stored pool. If the options' cap or lease is not the header's, it starts with the next event."""
        pool = cls(options.policy, name)
        pool._load(options, header or _first_header(options), rows)
        return pool

    def _load(self, options: PoolSettings, header: Header, rows: Iterable[Row]) -> None:
        self.lifecycle = Lifecycle(self.name, options, header, rows)
        self._clients = self.lifecycle.schedule.clients
        self.changes = _NO_CHANGES

    def _given_or_latest(self, slot: int | None) -> int:
        if slot is None:
            return self.clock
        check_slot(slot)
        return slot


_NO_CHANGES = unchanged()


def stay_name(stay: object) -> str | None:
    """A stay as text, so that 7, 7.0 and "7" name the same visit. A value of any other type names none."""
    if isinstance(stay, float) and stay.is_integer():
        stay = int(stay)
    if isinstance(stay, bool) or not isinstance(stay, str | int | float) or stay == "":
        return None
    text = str(stay)
    # Stays are only ever compared, so a digest serves as well as a long text, and keeps the row small.
    return text if len(text) <= MAX_NAME else sha256(text.encode(errors="replace")).hexdigest()


def _first_header(options: PoolSettings) -> Header:
    settings = Configuration().over(options)
    return Header(FORMAT_VERSION, settings.policy, Tally(), {}, None, settings.max_channels, settings.lease)
