"""The client's rule: which decision is in force in a slot, and when it says to transmit."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from stream_ws.scheduling.decisions import Assignment, Decision


class Transmission(NamedTuple):
    slot: int
    channel: int


class SequenceGap(Exception):
    """Decisions are missing, so the timetable cannot be trusted."""

    def __init__(self, pool: str, expected: int, received: int) -> None:
        super().__init__(f"pool {pool!r}: expected seq {expected} and got {received}")
        self.pool, self.expected, self.received = pool, expected, received


class Timetable:
    """One pool's plan, built from its decisions in order. Without `pool`, the first decision names it."""

    def __init__(self, pool: str | None = None) -> None:
        self.pool = pool
        self.seq = 0  # of the latest decision
        self.from_slot = 0  # likewise
        self._decisions: dict[str, list[Decision]] = {}  # by client, oldest first; each ends where the next begins
        self._takeovers: deque[Decision] = deque()  # those that end an earlier one, by `from_slot`

    def apply(self, decision: Decision) -> bool:
        """Take the next decision. Returns False for a repeat, and raises `SequenceGap` if one before it is missing."""
        self.pool = self.pool or decision.pool
        if decision.pool != self.pool:
            raise ValueError(f"this is the timetable of pool {self.pool!r}, not {decision.pool!r}")
        if decision.seq <= self.seq:
            return False
        if decision.seq > self.seq + 1:
            raise SequenceGap(self.pool, self.seq + 1, decision.seq)
        self._add(decision)
        return True

    def reset(self, decisions: Iterable[Decision], seq: int, from_slot: int) -> None:
        """Start again from a snapshot: the decisions that still matter as of `seq`."""
        self._decisions.clear()
        self._takeovers.clear()
        for decision in sorted(decisions, key=lambda decision: decision.seq):
            self._add(decision)
        self.seq, self.from_slot = seq, from_slot

    def next_transmission(self, client: str, slot: int) -> Transmission | None:
        """When and where the client first transmits from `slot` on. None if, as far as is known, it never does."""
        decisions = self._decisions.get(client, [])
        for index, decision in enumerate(decisions, 1):
            if isinstance(decision, Assignment):
                first = _first_under(decision, max(slot, decision.from_slot))
                if index == len(decisions) or first.slot < decisions[index].from_slot:
                    return first
        return None

    def transmissions(self, client: str, start: int, end: int) -> Iterator[Transmission]:
        """The client's transmissions in the slots from `start` up to, but not including, `end`."""
        while (transmission := self.next_transmission(client, start)) and transmission.slot < end:
            yield transmission
            start = transmission.slot + 1

    def latest(self, client: str) -> Decision | None:
        return self._decisions[client][-1] if client in self._decisions else None

    def clients(self) -> list[str]:
        """Everyone with a decision that is not forgotten, those about to be released included."""
        return list(self._decisions)

    def forget_before(self, slot: int) -> None:
        """Drop what bears only on earlier slots. Call it now and then, or the timetable grows with its history."""
        while self._takeovers and self._takeovers[0].from_slot <= slot:
            takeover = self._takeovers.popleft()
            kept = self._decisions.get(takeover.client, [])
            while kept and (kept[0].seq < takeover.seq or (kept[0] is takeover and takeover.type == "release")):
                del kept[0]
            if not kept:
                self._decisions.pop(takeover.client, None)

    def _add(self, decision: Decision) -> None:
        self.seq, self.from_slot = decision.seq, decision.from_slot
        self._decisions.setdefault(decision.client, []).append(decision)
        if decision.type != "allocation":
            self._takeovers.append(decision)


def _first_under(decision: Assignment, slot: int) -> Transmission:
    regular = slot + (decision.offset - slot) % decision.period
    if (bridge := decision.bridge) and slot <= bridge.slot < regular:
        return Transmission(bridge.slot, bridge.channel)
    return Transmission(regular, decision.channel)
