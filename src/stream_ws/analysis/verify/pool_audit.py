"""Matching one pool's events with its rounds: what is the same on both clocks."""

from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import NamedTuple

from stream_ws.analysis.verify.channels import Channels
from stream_ws.analysis.verify.findings import Kind, Verdict
from stream_ws.analysis.verify.members import Members, Options
from stream_ws.analysis.verify.rounds import CLOSING, MOVES_ONLY, Change, Cursor, Round
from stream_ws.analysis.verify.timing import Served, Timing
from stream_ws.processing.events import Event
from stream_ws.recordings.entries import LoggedEvent


class Context(NamedTuple):
    """What the audits of all pools share."""

    cursor: Cursor
    timing: Timing
    verdict: Verdict
    max_clients: int
    max_jump: int  # It is in slots.


class Need(Enum):
    """Whether an event has to be answered by a round."""

    NO = auto()
    MAYBE = auto()  # It is a configure, or an arrival for which a cap may leave no room.
    YES = auto()


class Mismatch(Exception):
    """The rounds do not fit the events. The rest of the pool is not matched, since it would only repeat the fault."""

    def __init__(self, kind: Kind, detail: str) -> None:
        self.kind: Kind = kind
        self.detail = detail


class PoolAudit(ABC):
    def __init__(self, name: str, options: Options, context: Context) -> None:
        self.name = name
        self.slot = 0  # This is the latest slot of any round or tick. An event that states no slot is in it.
        self._members = Members(options)
        self._channels = Channels()
        self._context = context
        self._rounds = 0
        self._from_slot = 0
        # The next round fitted an event that may have had no round, but passed the cap. It is a fault unless a later
        # event, under a higher cap, turns out to be its cause.
        self._breach: str | None = None

    @abstractmethod
    def add(self, entry: LoggedEvent) -> bool:
        """Returns False if the event is refused before it reaches the pool. Raises `Mismatch`."""

    def finish(self) -> None:
        """Call this after the last event. Raises `Mismatch`."""
        unclaimed = self._next_round()
        if unclaimed:
            raise self._mismatch("bad record", f"round {unclaimed.number} answers no event of the log")

    def is_answered_next(self, entry: LoggedEvent) -> bool:
        slot = self._slot_of(entry.event)
        return self._objection(change_asked_by(entry.event), describe(entry), slot) is None

    def _slot_of(self, event: Event) -> int:
        return self.slot if event.slot is None else event.slot

    def _next_round(self) -> Round | None:
        return self._context.cursor.peek(self.name)

    def _need(self, event: Event) -> Need:
        members = self._members
        window = members.windows.get(event.client)
        if event.type == "arrival":
            is_full = window is None and len(members.windows) >= self._context.max_clients
            if window == event.window or is_full:
                return Need.NO
            needs_room = window is None or event.window < window
            return Need.MAYBE if needs_room and members.max_channels is not None else Need.YES
        if event.type == "departure":
            return Need.NO if window is None or members.is_stale(event) else Need.YES
        if event.type == "close":
            return Need.YES if members.windows else Need.NO
        return Need.MAYBE if event.type == "configure" else Need.NO

    def _objection(self, change: Change, what: str, slot: int) -> str | None:
        """Why the next round is not the one that makes this change for an event in `slot`, or None if it is."""
        answer = self._next_round()
        if answer is None:
            return "the decisions end before it"
        is_next = answer.number == self._rounds + 1
        leaves_some = change == CLOSING and answer.decisions.keys() != self._members.windows.keys()
        if not is_next or answer.summary != change or leaves_some:
            return f"the next round, {answer.number}, does not do just that"
        return self._context.timing.objection(self._served(answer, what, slot))

    def _fits_cap(self) -> bool:
        """Whether the next round keeps below the cap. If it does not, that is remembered."""
        answer = self._next_round()
        breach = answer and self._channels.breach(answer, self._members.max_channels)
        self._breach = breach or self._breach
        return not breach

    def _take(self, what: str, slot: int | None, cap: int | None) -> None:
        """Accept the next round. `slot` is that of the event that it answers, if there is one."""
        cursor, timing, verdict, *_ = self._context
        answer = cursor.take(self.name)
        breach = self._channels.breach(answer, cap)
        if breach:
            verdict.add("cap passed", self.name, breach)
        if slot is not None:
            timing.note(self._served(answer, what, slot))
            self.slot = max(self.slot, slot)
        for change in answer.changes:
            self._members.set_window(change.client, change.window)
            if not change.window and not self._may_return(change.client):
                self._members.forget(change.client)
        self._channels.apply(answer)
        self._rounds += 1
        self._from_slot = answer.from_slot
        self._breach = None
        verdict.rounds += 1

    def _may_return(self, client: str) -> bool:
        """Whether an arrival that has been read already may yet admit the client again."""
        return False

    def _check_turned_away(self, what: str, start: int) -> None:
        """An arrival had no round, which would have taken effect in slot `start`."""
        cap = self._members.max_channels
        channel = None if cap is None else self._channels.free_channel(cap, start)
        if channel is not None:
            detail = f"{what} was not served, though channel {channel} stood empty below the cap of {cap}"
            raise self._mismatch("needless refusal", detail)
        self._context.verdict.turned_away += 1

    def _unserved(self, entry: LoggedEvent, objection: str) -> Mismatch:
        if entry.event.type == "arrival" and self._members.max_channels is None:
            self._context.verdict.hint("if the run had --max-channels, give it here too")
        return self._mismatch("unserved event", f"{describe(entry)} is round {self._rounds + 1}, but {objection}")

    def _mismatch(self, kind: Kind, detail: str) -> Mismatch:
        """The fault as it was seen, unless the next round shows a deeper cause."""
        if self._breach:
            return Mismatch("cap passed", self._breach)
        answer = self._next_round()
        if answer and answer.is_expiry:
            lapse = self._members.lapse_of(answer.changes[0].client)
            if lapse is None or answer.from_slot < lapse + self._context.timing.least_lead:
                return self._released_alive(answer, lapse)
        return Mismatch(kind, detail)

    def _released_alive(self, expiry: Round, lapse: int | None) -> Mismatch:
        self._context.verdict.hint("check that --lease is the run's")
        lease = "it has no lease that runs out" if lapse is None else f"its lease lasts through slot {lapse - 1}"
        client = expiry.changes[0].client
        detail = f"round {expiry.number} releases {client!r} as expired from slot {expiry.from_slot}, but {lease}"
        return Mismatch("live client released", detail)

    def _served(self, answer: Round, what: str, slot: int) -> Served:
        return Served(self.name, what, slot, answer.from_slot, self._from_slot)


def change_asked_by(event: Event) -> Change:
    if event.type == "close":
        return CLOSING
    if event.type == "configure":
        return MOVES_ONLY
    return Change(event.client, event.window)


def describe(entry: LoggedEvent) -> str:
    event = entry.event
    subject = f" of {event.client!r}" if event.client else ""
    return f"the {event.type}{subject} on line {entry.line}"
