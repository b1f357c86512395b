"""Every accepted event was served, in order: the nth round of a pool answers its nth accepted event, and no other."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from msgspec.structs import replace

from stream_ws.analysis.verify.findings import Verdict
from stream_ws.analysis.verify.plan import Plan
from stream_ws.processing.events import Event
from stream_ws.processing.settings import Clock, Limits
from stream_ws.processing.times import SECOND
from stream_ws.recordings.entries import BadRow, Entry, LoggedEvent
from stream_ws.recordings.roster import Roster
from stream_ws.scheduling.decisions import Assignment, Decision


@dataclass
class _Round:
    number: int
    from_slot: int
    clients: set[str] = field(default_factory=set)
    changes: list[tuple[str, int]] = field(default_factory=list)  # (client, its new window or 0 if it has left)

    def serves(self, event: Event) -> bool:
        return self.changes == [(event.client, event.window)]


@dataclass
class _Ledger:
    plan: Plan
    rounds: deque[_Round] = field(default_factory=deque)  # read, and not yet matched with an event
    served: int = 0
    from_slot: int = 0
    in_step: bool = True


class _Rounds:
    """Reads decisions no further ahead than it must, checks each against its pool's plan, and groups them."""

    def __init__(self, decisions: Iterable[Decision | BadRow], verdict: Verdict) -> None:
        self.ledgers: dict[str, _Ledger] = {}
        self._decisions: Iterator[Decision | BadRow] = iter(decisions)
        self._verdict = verdict

    def ledger(self, pool: str) -> _Ledger:
        if pool not in self.ledgers:
            self.ledgers[pool] = _Ledger(Plan(pool, self._verdict))
        return self.ledgers[pool]

    def peek(self, ledger: _Ledger) -> _Round | None:
        while len(ledger.rounds) < 2 and self.read_one():
            pass
        return ledger.rounds[0] if ledger.rounds else None

    def read_one(self) -> bool:
        decision = next(self._decisions, None)
        if isinstance(decision, BadRow):
            self._verdict.add("bad record", None, f"line {decision.line}: {decision.reason}")
        elif decision:
            self._verdict.decisions += 1
            self._file(decision, self.ledger(decision.pool))
        return decision is not None

    def _file(self, decision: Decision, ledger: _Ledger) -> None:
        before = ledger.plan.window_of(decision.client) or 0
        if not ledger.plan.add(decision):
            return
        if not ledger.rounds or ledger.rounds[-1].number != decision.round:
            ledger.rounds.append(_Round(decision.round, decision.from_slot))
        current = ledger.rounds[-1]
        if decision.client in current.clients or decision.from_slot != current.from_slot:
            detail = f"seq {decision.seq}: a round has one from_slot, and one record a client"
            self._verdict.add("bad record", decision.pool, detail)
        current.clients.add(decision.client)
        if (after := decision.window if isinstance(decision, Assignment) else 0) != before:
            current.changes.append((decision.client, after))


def verify(
    entries: Iterable[Entry],
    decisions: Iterable[Decision | BadRow],
    limits: Limits = Limits(),  # noqa: B008
    slot_length: int = SECOND,
    clock: Clock | None = None,
    lead_slots: int = 0,
) -> Verdict:
    """With `Clock.EVENT`, each `from_slot` is checked too. With no clock, what either would do is accepted."""
    verdict = Verdict()
    rounds, roster = _Rounds(decisions, verdict), Roster(limits, slot_length)
    for entry in entries:
        if not isinstance(entry, LoggedEvent) or not roster.is_round(entry.event):
            continue
        event = entry.event
        ledger = rounds.ledger(event.pool)
        answer = rounds.peek(ledger) if ledger.in_step else None
        slot = roster.slot_of(event)
        if roster.is_extra_pool(event) and not answer:
            continue
        if roster.is_jump(event) and clock is not Clock.WALL:
            if clock is Clock.EVENT or not (answer and answer.serves(event)):
                continue
            if answer.from_slot < slot:  # a wall clock took it, or it was refused and then sent again corrected
                event = replace(event, slot=None)
        roster.accept(event)
        if ledger.in_step:
            ledger.from_slot = max(ledger.from_slot, slot + lead_slots)
            _match(entry, answer, ledger, clock is Clock.EVENT, verdict)
    while rounds.read_one():
        pass
    for pool, ledger in rounds.ledgers.items():
        ledger.plan.finish()
        if ledger.in_step and ledger.rounds:
            verdict.add("bad record", pool, f"round {ledger.rounds[0].number} answers no event of the log")
    verdict.pools = len(rounds.ledgers)
    return verdict


def _match(entry: LoggedEvent, answer: _Round | None, ledger: _Ledger, timed: bool, verdict: Verdict) -> None:
    event = entry.event
    ledger.served += 1
    if answer is None:
        problem = "the decisions end before it"
    elif answer.number != ledger.served or not answer.serves(event):
        problem = f"the next round, {answer.number}, does not do just that"
    elif timed and answer.from_slot != ledger.from_slot:
        problem = f"it takes effect in slot {answer.from_slot}, not {ledger.from_slot}"
    else:
        ledger.rounds.popleft()
        verdict.rounds += 1
        return
    ledger.in_step = False  # every later event would be blamed for the same fault
    what = f"the {event.type} of {event.client!r} on line {entry.line} is round {ledger.served}"
    verdict.add("unserved event", event.pool, f"{what}, but {problem}")
