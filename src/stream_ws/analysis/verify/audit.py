"""Every accepted event was served, in order: the nth round of a pool answers its nth accepted event, and no other."""

from dataclasses import dataclass

from stream_ws.analysis.verify.findings import Verdict
from stream_ws.analysis.verify.rounds import Change, Cursor
from stream_ws.analysis.verify.timing import Served, Timing
from stream_ws.processing.settings import Clock
from stream_ws.recordings.entries import LoggedEvent
from stream_ws.recordings.roster import Roster


@dataclass
class _Progress:
    rounds: int = 0
    from_slot: int = 0


class Audit:
    """Matches events with rounds, on the assumption that the run was on `clock`."""

    def __init__(self, clock: Clock, roster: Roster, cursor: Cursor, timing: Timing, verdict: Verdict) -> None:
        self.clock = clock
        self.verdict = verdict
        self.cursor = cursor
        self.pools: dict[str, _Progress] = {}
        self._roster = roster
        self._timing = timing

    def add(self, entry: LoggedEvent) -> None:
        event, roster = entry.event, self._roster
        if event.pool in self.cursor.abandoned:
            return
        if not roster.is_round(event) or (self.clock is Clock.EVENT and roster.is_jump(event)):
            return
        answer = self.cursor.peek(event.pool)
        if roster.is_extra_pool(event) and not answer:
            return
        progress = self.pools.setdefault(event.pool, _Progress())
        slot = roster.slot_of(event)
        roster.accept(event)
        what = f"the {event.type} of {event.client!r} on line {entry.line}"
        problem: str | None
        if answer is None:
            problem = "the decisions end before it"
        elif answer.number != progress.rounds + 1 or answer.changes != [Change(event.client, event.window)]:
            problem = f"the next round, {answer.number}, does not do just that"
        else:
            served = Served(event.pool, what, slot, answer.from_slot, progress.from_slot)
            problem = self._timing.objection(served)
        if problem:
            self.cursor.abandon(event.pool)  # Every later event would be blamed for the same fault.
            self.verdict.add("unserved event", event.pool, f"{what} is round {progress.rounds + 1}, but {problem}")
            return
        self._timing.note(served)
        self.cursor.take(event.pool)
        progress.rounds += 1
        progress.from_slot = served.from_slot
        self.verdict.rounds += 1

    def finish(self) -> None:
        """Call this once all the decisions have been read."""
        for pool, rounds in self.cursor.waiting.items():
            if rounds:
                self.verdict.add("bad record", pool, f"round {rounds[0].number} answers no event of the log")
        self._timing.conclude()
