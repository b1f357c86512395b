"""The client's rule: which decision is in force in a slot, and when it says to transmit."""

from collections import deque
from collections.abc import Container, Iterable, Iterator
from typing import NamedTuple

from stream_ws.client.occupancy import Occupancy
from stream_ws.client.slot_index import SlotIndex
from stream_ws.scheduling.decisions import Assignment, Decision, Placing


class Transmission(NamedTuple):
    slot: int
    channel: int


class Sender(NamedTuple):
    """A client that transmits in a given slot."""

    channel: int
    client: str
    bridge: bool


class SequenceGap(Exception):
    """Decisions are missing, so the timetable cannot be trusted."""

    def __init__(self, pool: str, expected: int, received: int) -> None:
        super().__init__(f"pool {pool!r}: expected seq {expected} and got {received}")
        self.pool, self.expected, self.received = pool, expected, received


class Timetable:
    """One pool's plan, built from its decisions in order. Without `pool`, the first decision names it."""

    def __init__(self, pool: str | None = None) -> None:
        self.pool = pool
        self.seq = 0  # The `seq` of the latest decision.
        self.from_slot = 0  # The `from_slot` of the latest decision.
        # Each client's decisions, oldest first. A decision is in force until the `from_slot` of the next.
        self._decisions: dict[str, list[Decision]] = {}
        # The decisions that replace an earlier one, in the order in which they take effect.
        self._replacements: deque[Decision] = deque()
        # These two are built when they are first asked for, so that a device which needs neither does not pay for them.
        self._index: SlotIndex | None = None
        self._occupancy: Occupancy | None = None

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

    def skip_to(self, decision: Decision) -> None:
        """Take a decision that comes after a gap. The clients of the missing decisions stay where they were."""
        self._add(decision)

    def reset(self, decisions: Iterable[Decision], seq: int, from_slot: int) -> None:
        """Start again from a snapshot: the decisions that still matter as of `seq`."""
        self._decisions.clear()
        self._replacements.clear()
        self._index = self._occupancy = None
        by_seq = {decision.seq: decision for decision in decisions}
        for number in sorted(by_seq):
            self._add(by_seq[number])
        self.seq, self.from_slot = seq, from_slot

    def next_transmission(self, client: str, slot: int) -> Transmission | None:
        """When and where the client first transmits from `slot` on. None if, as far as is known, it never does."""
        decisions = self._decisions.get(client, [])
        for following, decision in enumerate(decisions, 1):
            if isinstance(decision, Assignment):
                first = _first_under(decision, max(slot, decision.from_slot))
                if following == len(decisions) or first.slot < decisions[following].from_slot:
                    return first
        return None

    def transmissions(self, client: str, start: int, end: int) -> Iterator[Transmission]:
        """The client's transmissions in the slots from `start` up to, but not including, `end`."""
        transmission = self.next_transmission(client, start)
        while transmission and transmission.slot < end:
            yield transmission
            transmission = self.next_transmission(client, transmission.slot + 1)

    def in_slot(self, slot: int) -> dict[int, str]:
        """Who transmits in the slot, as `{channel: client}`, bridges included."""
        return {sender.channel: sender.client for sender in self.senders(slot)}

    def senders(self, slot: int, channels: Container[int] | None = None) -> list[Sender]:
        """Who transmits in the slot, in the order of their channels. `channels` narrows the answer."""
        if self._index is None:
            known = (decision for decisions in self._decisions.values() for decision in decisions)
            self._index = SlotIndex(decision for decision in known if isinstance(decision, Assignment))
        found = []
        for decision in self._index.placed_in(slot):
            if (channels is None or decision.channel in channels) and self._is_in_force(decision, slot):
                found.append(Sender(decision.channel, decision.client, bridge=False))
        for decision in self._index.bridged_in(slot):
            assert decision.bridge
            if (channels is None or decision.bridge.channel in channels) and self._is_in_force(decision, slot):
                found.append(Sender(decision.bridge.channel, decision.client, bridge=True))
        return sorted(found)

    def latest(self, client: str) -> Decision | None:
        return self._decisions[client][-1] if client in self._decisions else None

    def decisions_from(self, client: str, slot: int) -> list[Decision]:
        """The client's decision that is in force in `slot`, if there is one, and those that take effect later."""
        decisions = self._decisions.get(client, [])
        begun = sum(decision.from_slot <= slot for decision in decisions)
        return decisions[max(begun - 1, 0) :]

    def clients(self) -> list[str]:
        """Everyone with a decision that is not forgotten, those about to be released included."""
        return list(self._decisions)

    def placements(self) -> list[Placing]:
        """The latest decision of each client that has not been released."""
        latest = (decisions[-1] for decisions in self._decisions.values())
        return [decision for decision in latest if isinstance(decision, Assignment)]

    def occupancy(self) -> Occupancy:
        """The pool's load and each channel's fill, once all decisions so far have taken effect."""
        if self._occupancy is None:
            self._occupancy = Occupancy(self.placements())
        return self._occupancy

    def forget_before(self, slot: int) -> None:
        """Drop what bears only on earlier slots. Call it now and then, or the timetable grows with its history."""
        while self._replacements and self._replacements[0].from_slot <= slot:
            replacement = self._replacements.popleft()
            # A release says nothing once the decisions before it are gone, so it goes with them.
            first_kept = replacement.seq if isinstance(replacement, Assignment) else replacement.seq + 1
            decisions = self._decisions.get(replacement.client, [])
            while decisions and decisions[0].seq < first_kept:
                forgotten = decisions.pop(0)
                if self._index and isinstance(forgotten, Assignment):
                    self._index.remove(forgotten)
            if not decisions:
                self._decisions.pop(replacement.client, None)

    def _add(self, decision: Decision) -> None:
        self.seq, self.from_slot = decision.seq, decision.from_slot
        decisions = self._decisions.setdefault(decision.client, [])
        if self._occupancy and decisions and isinstance(decisions[-1], Assignment):
            self._occupancy.remove(decisions[-1])
        if self._occupancy and isinstance(decision, Assignment):
            self._occupancy.add(decision)
        if self._index and isinstance(decision, Assignment):
            self._index.add(decision)
        decisions.append(decision)
        if decision.type != "allocation":
            self._replacements.append(decision)

    def _is_in_force(self, decision: Assignment, slot: int) -> bool:
        for candidate in reversed(self._decisions[decision.client]):
            if candidate.from_slot <= slot:
                return candidate is decision
        return False


def _first_under(decision: Assignment, slot: int) -> Transmission:
    """The first transmission from `slot` on, if the decision stayed in force for ever."""
    regular = slot + (decision.offset - slot) % decision.period
    bridge = decision.bridge
    if bridge and slot <= bridge.slot < regular:
        return Transmission(bridge.slot, bridge.channel)
    return Transmission(regular, decision.channel)
