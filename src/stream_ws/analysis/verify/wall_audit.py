"""One pool on the wall clock, where the log fixes the order of the rounds but neither their slots nor the expiries."""

from stream_ws.analysis.verify.members import Options
from stream_ws.analysis.verify.pending import Pending, PendingEvent
from stream_ws.analysis.verify.pool_audit import Context, Mismatch, Need, PoolAudit, change_asked_by, describe
from stream_ws.analysis.verify.rounds import Round
from stream_ws.analysis.verify.timing import TRUE_TIMES, WallTiming
from stream_ws.processing.events import Event
from stream_ws.recordings.entries import LoggedEvent


class WallAudit(PoolAudit):
    def __init__(self, name: str, options: Options, context: Context) -> None:
        super().__init__(name, options, context)
        assert isinstance(context.timing, WallTiming)
        self._timing = context.timing
        self._pending: Pending | None = None
        # The latest round was matched with an arrival that may have been turned away. If this client's next events get
        # no rounds, the round was the answer to a later try, and `_unless_retried` is the fault if none comes.
        self._doubtful: Event | None = None
        self._unless_retried: Mismatch | None = None

    def add(self, entry: LoggedEvent) -> bool:
        event = entry.event
        members = self._members
        if members.is_malformed(event):
            return False
        slot = self._slot_of(event)
        self._timing.saw_leases |= members.lease is not None
        if self._timing.knows_true_times:
            self._take_rounds_before(slot)
        self._update_pending()
        if event.type == "configure":
            self._note_settings(members.configure(event, slot))
        self._match(entry, slot)
        if event.type == "arrival":
            self._hear(event, slot)
        elif event.type == "close":
            members.forget_settings(slot)
            self._note_settings(lease_changed=True)
        return True

    def finish(self) -> None:
        while self._take_earlier_round():
            pass
        if self._unless_retried:
            raise self._unless_retried
        super().finish()

    def _match(self, entry: LoggedEvent, slot: int) -> None:
        event = entry.event
        while self._need(event) is Need.YES and self._take_earlier_round():
            pass
        need = self._need(event)
        if need is Need.NO and self._pending is None:
            return
        what = describe(entry)
        change = change_asked_by(event)
        if need is Need.YES:
            self._take_answer(entry, slot)
        elif self._pending and (need is Need.NO or self._next_round_is_earlier()):
            self._pending.add(change, what, slot)
            self._timing.saw_unplaced_refusal |= need is Need.MAYBE and event.type == "arrival"
        elif self._objection(change, what, slot) is None and self._is_prompt(slot) and self._fits_cap():
            self._take_for_event(what, slot)
            self._doubtful = event
        elif event.type == "arrival":
            self._check_turned_away(what, self._from_slot)

    def _take_answer(self, entry: LoggedEvent, slot: int) -> None:
        """The event needs a round."""
        what = describe(entry)
        objection = self._objection(change_asked_by(entry.event), what, slot)
        is_doubted = self._doubtful is not None and entry.event.client in (self._doubtful.client, "")
        if objection is None:
            self._take_for_event(what, slot)
        elif is_doubted:
            self._unless_retried = self._unless_retried or self._unserved(entry, objection)
        else:
            raise self._unserved(entry, objection)

    def _take_for_event(self, what: str, slot: int) -> None:
        self._take(what, slot, self._members.max_channels)
        self._pending = None  # Every earlier event has had its round, if it had one.

    def _take(self, what: str, slot: int | None, cap: int | None) -> None:
        if self._unless_retried:
            raise self._unless_retried
        self._doubtful = None
        super()._take(what, slot, cap)

    def _hear(self, arrival: Event, slot: int) -> None:
        members = self._members
        if self._doubtful and change_asked_by(arrival) == change_asked_by(self._doubtful):
            self._unless_retried = None
        if self._pending:
            self._pending.note_arrival(arrival.client, slot, members.lapse_of(arrival.client))
        if self._pending or arrival.client in members.windows:
            members.hear(arrival, slot)

    def _may_return(self, client: str) -> bool:
        return self._pending is not None and client in self._pending.arrived

    def _note_settings(self, lease_changed: bool) -> None:
        if self._pending:
            self._pending.note_cap(self._members.max_channels)
            self._pending.leases_changed |= lease_changed

    def _is_prompt(self, slot: int) -> bool:
        answer = self._next_round()
        return answer is not None and not self._timing.is_overdue(slot, answer.from_slot)

    # The rounds that may come before the present event: expiries, and the answers to pending events.

    def _update_pending(self) -> None:
        may_expire = self._members.lease is not None or self._pending is not None
        if not (may_expire and self._next_round_is_earlier()):
            self._pending = None
        elif self._pending is None:
            self._pending = Pending(self._members.max_channels, self._timing.slack)

    def _next_round_is_earlier(self) -> bool:
        answer = self._next_round()
        return answer is not None and (answer.is_expiry or self._cause_of(answer) is not None)

    def _cause_of(self, answer: Round) -> PendingEvent | None:
        if self._pending is None:
            return None
        return self._pending.cause_of(answer.summary, lambda slot: self._timing.is_overdue(slot, answer.from_slot))

    def _take_rounds_before(self, slot: int) -> None:
        """With the events' true times, a round that is in force by `slot` was played before an event in that slot."""
        answer = self._next_round()
        while answer and answer.from_slot <= slot and self._take_earlier_round():
            answer = self._next_round()
        lapse = self._members.first_lapse()
        if lapse and self._timing.is_long_expired(lapse.slot, self._members.lease or 0, slot):
            detail = f"the lease of {lapse.client!r} ran out in slot {lapse.slot}, but it is still there in slot {slot}"
            raise Mismatch("expired client kept", detail)

    def _take_earlier_round(self) -> bool:
        answer = self._next_round()
        if answer is None or answer.number != self._rounds + 1:
            return False
        cap = self._pending.loosest_cap if self._pending else self._members.max_channels
        if answer.is_expiry:
            self._check_expiry(answer)
            self._take("an expiry", None, cap)
            return True
        cause = self._cause_of(answer)
        if cause is None or self._pending is None:
            return False
        self._pending.claim(cause)
        self._take(cause.what, cause.slot, cap)
        return True

    def _check_expiry(self, expiry: Round) -> None:
        client = expiry.changes[0].client
        lapse = self._members.lapse_of(client)
        if self._pending:
            if self._pending.leases_changed:
                return
            lapse = min((slot for slot in (lapse, self._pending.lapses.get(client)) if slot is not None), default=None)
        if lapse is None or expiry.from_slot < lapse:
            self._context.verdict.hint(f"the ends of leases are judged by the events' times, as in {TRUE_TIMES}")
            raise self._released_alive(expiry, lapse)
