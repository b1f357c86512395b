"""A pool is one independent set of clients and channels, and `Pool` is the scheduler's public face.

A refused event changes nothing, and a pool that is restored from its header and rows goes on as the original would.
"""

from collections.abc import Iterable, Iterator
from copy import copy

from stream_ws.scheduling.changes import Changes
from stream_ws.scheduling.decisions import Decision
from stream_ws.scheduling.figures import Figures, Tally
from stream_ws.scheduling.limits import Refusal, brief, check_arrival, check_name, check_slot
from stream_ws.scheduling.policies import DEFAULT_POLICY, PolicySettings
from stream_ws.scheduling.rows import FORMAT_VERSION, Header, Row
from stream_ws.scheduling.schedule import Schedule
from stream_ws.scheduling.tree import Client

DEFAULT_POOL = "default"


class Pool:
    """The scheduler for one pool.

    `policy` is a policy's name, or `PolicySettings` to set its dials too. Decisions take effect at `slot + lead`, or
    where the previous ones did if that is later. A bad argument raises `Refusal`, a `ValueError`.
    """

    def __init__(self, policy: str | PolicySettings = DEFAULT_POLICY, name: str = DEFAULT_POOL) -> None:
        check_name("pool", name)
        self.name = name
        settings = PolicySettings(policy) if isinstance(policy, str) else policy
        self._schedule = Schedule(name, settings, {}, Tally(), ())
        self._latest = Changes()

    def __len__(self) -> int:
        return self._schedule.load.clients

    def __bool__(self) -> bool:
        return True

    def __contains__(self, client: str) -> bool:
        return client in self._schedule.clients

    def __iter__(self) -> Iterator[str]:
        return iter(self._schedule.clients)

    @property
    def slot(self) -> int:
        """The latest slot of any round."""
        return self._schedule.tally.slot

    def arrive(self, client: str, window: int, slot: int, lead: int = 0) -> list[Decision]:
        """Admit a client, or change its window. An active client's own window again is no round and decides nothing."""
        check_arrival(client, window, slot)
        known = self._schedule.clients.get(client)
        if known is None:
            self._latest = self._schedule.admit(Client(client, window), slot, lead)
        elif known.window != window:
            self._latest = self._schedule.resize(known, window, slot, lead)
        else:
            return []
        return self._latest.decisions

    def depart(self, client: str, slot: int, lead: int = 0) -> list[Decision]:
        """Release a client."""
        check_slot(slot)
        if client not in self:
            raise Refusal(f"departure of unknown client {brief(client)}")
        self._latest = self._schedule.release(self._schedule.clients[client], slot, lead)
        return self._latest.decisions

    def figures(self) -> Figures:
        tally, settings = self._schedule.tally, self._schedule.policy.settings
        channels, lower_bound = len(self._schedule.forest.channels), self._schedule.load.ceiling()
        ratio = channels / lower_bound if lower_bound else 1.0
        moves = settings.reallocation_cost * tally.reallocations / max(tally.rounds, 1)
        busy = tally.busy_rounds
        return Figures(
            policy=settings.name,
            rounds=tally.rounds,
            clients=len(self),
            load=self._schedule.load.value,
            lower_bound=lower_bound,
            channels=channels,
            reallocations=tally.reallocations,
            retimes=tally.retimes,
            bridges=tally.bridges,
            ratio=ratio,
            mean_ratio=tally.ratio_sum / busy if busy else 1.0,
            objective=moves + ratio,
            mean_objective=tally.objective_sum / busy if busy else 1.0,
            peak_objective=moves + tally.peak_ratio,
            mean_bridge_channels=tally.bridge_channels_sum / busy if busy else 0.0,
            channel_slots=tally.channel_slots,
        )

    # State, for whoever stores it.

    def touched(self) -> Iterable[str]:
        """The clients whose rows the latest round may have changed. A row can change without a decision."""
        return self._latest.rows

    def header(self) -> Header:
        return Header(
            FORMAT_VERSION, self._schedule.policy.settings, copy(self._schedule.tally), self._schedule.policy.memory()
        )

    def row(self, name: str) -> Row | None:
        """A client's row; None if it is not active."""
        client = self._schedule.clients.get(name)
        return None if client is None else self._schedule.row(client)

    @classmethod
    def restore(cls, name: str, header: Header, rows: Iterable[Row], policy: PolicySettings | None = None) -> "Pool":
        """The pool that wrote these, in any order. Another `policy` than the header's takes over in the next round."""
        pool = cls(header.policy, name)
        pool._schedule = Schedule(name, header.policy, header.memory, copy(header.tally), rows)
        if policy and policy != header.policy:
            pool._schedule.next_policy = policy
        return pool
