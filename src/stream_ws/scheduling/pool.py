"""A pool: one independent set of clients and channels. Each round runs the policy, then the handover, then the figures.

A refused event changes nothing, and a pool restored from its header and rows goes on exactly as the original would.
"""

from collections.abc import Iterable, Iterator, Mapping
from copy import copy

from stream_ws.scheduling.decisions import Decision
from stream_ws.scheduling.figures import Figures, Tally
from stream_ws.scheduling.forest import Forest, Seat
from stream_ws.scheduling.handover import Handover
from stream_ws.scheduling.limits import Refusal, brief, check_arrival, check_name, check_slot
from stream_ws.scheduling.load import Load
from stream_ws.scheduling.policies import DEFAULT_POLICY, PolicySettings, make_policy
from stream_ws.scheduling.rows import FORMAT_VERSION, Header, Row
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
        self._wanted = PolicySettings(policy) if isinstance(policy, str) else policy
        self._clients: dict[str, Client] = {}
        self._load = Load()
        self._forest = Forest()
        self._tally = Tally()
        self._policy = make_policy(self._wanted, self._forest, self._load, {})
        self._handover = Handover(name, self._tally)

    def __len__(self) -> int:
        return self._load.clients

    def __bool__(self) -> bool:
        return True

    def __contains__(self, client: str) -> bool:
        return client in self._clients

    def __iter__(self) -> Iterator[str]:
        return iter(self._clients)

    @property
    def slot(self) -> int:
        """The latest slot of any round."""
        return self._tally.slot

    def arrive(self, client: str, window: int, slot: int, lead: int = 0) -> list[Decision]:
        """Admit a client, or change its window. An active client's own window again is no round and decides nothing."""
        check_arrival(client, window, slot)
        known = self._clients.get(client)
        if known and known.window == window:
            return []
        self._begin_round(slot, lead)
        if known:
            self._load.remove(known.window)
            self._load.add(window)
            known.window = window
            self._forest.touched[client] = known
            self._policy.resize(known)
        else:
            newcomer = self._clients[client] = self._forest.touched[client] = Client(client, window)
            self._load.add(window)
            self._policy.arrive(newcomer)
        if self._policy.settings is not self._wanted:
            self._change_policy()
        decisions = self._handover.announce(self._forest)
        self._end_round()
        return decisions

    def depart(self, client: str, slot: int, lead: int = 0) -> list[Decision]:
        """Release a client."""
        check_slot(slot)
        if client not in self._clients:
            raise Refusal(f"departure of unknown client {brief(client)}")
        self._begin_round(slot, lead)
        leaver = self._clients.pop(client)
        self._load.remove(leaver.window)
        self._policy.depart(leaver)
        if self._policy.settings is not self._wanted:
            self._change_policy()
        decisions: list[Decision] = [self._handover.release(leaver, self._forest)]
        if self._forest.touched:
            decisions += self._handover.announce(self._forest)
        self._forest.touched[client] = leaver
        self._end_round()
        return decisions

    def figures(self) -> Figures:
        tally, settings = self._tally, self._policy.settings
        channels, lower_bound = len(self._forest.channels), self._load.ceiling()
        ratio = channels / lower_bound if lower_bound else 1.0
        moves = settings.reallocation_cost * tally.reallocations / max(tally.rounds, 1)
        busy = tally.busy_rounds
        return Figures(
            policy=settings.name,
            rounds=tally.rounds,
            clients=len(self),
            load=self._load.value,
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
        return self._forest.touched

    def header(self) -> Header:
        return Header(FORMAT_VERSION, self._policy.settings, copy(self._tally), self._policy.memory())

    def row(self, name: str) -> Row | None:
        """A client's row; None if it is not active."""
        if not (client := self._clients.get(name)):
            return None
        assert client.decision
        leaf = client.leaf
        splits = leaf.splits() if leaf.period & (leaf.period - 1) else ()
        return Row(FORMAT_VERSION, client.decision, client.due, splits, client.earlier)

    @classmethod
    def restore(cls, name: str, header: Header, rows: Iterable[Row], policy: PolicySettings | None = None) -> "Pool":
        """The pool that wrote these, in any order. Another `policy` than the header's takes over in the next round."""
        pool = cls(header.policy, name)
        if policy and policy != header.policy:
            pool._wanted = policy
        pool._tally = copy(header.tally)
        pool._forest = Forest.rebuild(map(pool._readmit, rows))
        pool._start_policy(header.policy, header.memory)
        pool._handover = Handover(name, pool._tally)
        pool._handover.restore(pool._clients.values(), pool._forest)
        return pool

    def _readmit(self, row: Row) -> Seat:
        decision = row.decision
        client = self._clients[decision.client] = Client(decision.client, decision.window)
        client.decision, client.due, client.earlier = decision, row.due, row.earlier
        self._load.add(decision.window)
        splits = row.splits or (2,) * (decision.period.bit_length() - 1)
        return Seat(client, decision.channel, decision.offset, splits)

    # A round.

    def _begin_round(self, slot: int, lead: int) -> None:
        tally, bridges = self._tally, self._handover.bridges
        tally.rounds += 1
        self._forest.touched = {}
        if slot > tally.slot:
            tally.slot = slot
        start = slot + lead
        if start > tally.from_slot:
            tally.channel_slots += len(self._forest.channels) * (start - tally.from_slot)
            if bridges.owners:
                tally.channel_slots += bridges.spare_slots(tally.from_slot, start)
                bridges.expire(start)
            tally.from_slot = start

    def _end_round(self) -> None:
        if self._clients:
            ratio = len(self._forest.channels) / self._load.ceiling()
            self._tally.end_busy_round(ratio, self._wanted.reallocation_cost, len(self._handover.bridges.spare))

    def _start_policy(self, settings: PolicySettings, memory: Mapping[str, float]) -> None:
        self._policy = make_policy(settings, self._forest, self._load, memory)

    def _change_policy(self) -> None:
        if self._policy.shares_layout_with(self._wanted):
            self._start_policy(self._wanted, self._policy.memory())
            self._policy.take_over()
            return
        touched = self._forest.touched
        self._forest, self._load = Forest(), Load()
        self._forest.touched = touched
        self._start_policy(self._wanted, {})
        for client in sorted(self._clients.values(), key=lambda client: (client.window, client.name)):
            self._load.add(client.window)
            self._policy.arrive(client)
