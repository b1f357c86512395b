"""One client's stay in a pool. Nothing here waits, so the blocking and the asyncio member are thin shells around it."""

import math
import time
import uuid
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial

from msgspec.structs import replace

from stream_ws.client.errors import Dismissed, NoAnswer
from stream_ws.client.live.announcer import Announcer
from stream_ws.client.live.requests import Announcement, Length, Request
from stream_ws.client.live.view import LiveView
from stream_ws.client.members.lease import Lease
from stream_ws.client.members.turns import Turn, Turns
from stream_ws.client.notices import Expired, Gap, Lapsed, Late, Missed
from stream_ws.processing.times import SECOND
from stream_ws.scheduling.decisions import Allocation, Assignment, Decision, Release
from stream_ws.scheduling.limits import Refusal
from stream_ws.scheduling.settings import OFF

Notice = Missed | Expired | Lapsed | Late | Gap

_KEPT_NOTICES = 100
_LONGEST_WAIT = 1.0  # A waiter looks at the clock this often, in case the clock was set or the machine slept.


class Membership:
    """Every method needs the view's lock. `wake` is called, on any thread, whenever `step` may have news."""

    def __init__(self, view: LiveView, announcer: Announcer, arrival: Announcement) -> None:
        self.arrival = arrival if arrival.stay is not None else replace(arrival, stay=uuid.uuid4().hex)
        self.notices: deque[Notice] = deque(maxlen=_KEPT_NOTICES)
        self.wake: Callable[[], object] = lambda: None
        self._view = view
        self._announcer = announcer
        self._timetable = view.timetable(arrival.pool)
        self._lease = Lease(time.time())
        self._turns: Turns | None = None  # This is None until the client has been admitted.
        self._granted_window = arrival.window
        self._own_lease: float | None = None  # This is in slots, and infinite for a client that asked for none.
        self._may_be_in_pool = False  # While this is true, leaving takes a departure.
        self._is_lapsed = False  # While this is true, turns are held back because the lease may have run out.
        self._is_leaving = False
        self._departure: Request | None = None
        self._recovery: Request | None = None  # This is the arrival that ends a lapse or an expiry.
        self._ending: Exception | None = None  # `step` raises this once no turn is left.

    @property
    def placement(self) -> Assignment | None:
        latest = self._timetable.latest(self.arrival.client)
        return latest if isinstance(latest, Assignment) else None

    @property
    def awaits_release(self) -> bool:
        """Whether Kafka has the client's departure, and no worker has answered it yet."""
        return self._departure is not None and self._departure.place is not None and not self._departure.answer.done()

    def arrive(self, window: Length | None = None) -> Request:
        """Ask for admission, or with `window` for another window."""
        if self._ending or self._is_leaving:
            raise self._ending or Dismissed(f"{self.arrival.client!r} has left its pool", "left")
        wanted = self.arrival if window is None else replace(self.arrival, window=window)
        request = self._announcer.ask(wanted, self._renewal_receipt())
        self.arrival = wanted  # A renewal with the old window would undo the change.
        self._may_be_in_pool = True
        request.answer.add_done_callback(partial(self._arrival_answered, wanted))
        return request

    def depart(self) -> Request | None:
        """Returns None if there is nothing to send. The turns before the release takes effect are still given."""
        self._is_leaving = True
        if self._recovery:
            self._announcer.abandon(self._recovery)
        earlier = self._departure
        was_sent = earlier is not None and (earlier.place is not None or not earlier.answer.done())
        if was_sent or not self._may_be_in_pool or self._view.failure:
            return None
        self.wake()
        departure = Announcement("departure", self.arrival.pool, self.arrival.client, stay=self.arrival.stay)
        self._departure = self._announcer.ask(departure)
        return self._departure

    def step(self) -> Turn | float | None:
        """The turn that is due; or else the seconds to wait before asking again; or None once the client has left."""
        assert self._turns
        if self._view.failure:
            raise self._view.failure
        self._check_stay()
        self._check_lease()
        wait = self._turns.seconds_until_next(time.time_ns())
        missed = None if self._is_lapsed else self._turns.unreported_misses()
        if missed:
            self.notices.append(missed)
            return 0  # The user hears of them first, and hearing may take the rest of this slot.
        if wait is None or self._is_lapsed:
            if self._ending:
                raise self._ending
            return None if self._is_leaving else _LONGEST_WAIT
        return min(wait, _LONGEST_WAIT) if wait > 0 else self._turns.take()

    def tend(self) -> None:
        """Call this several times a second. It renews the lease, and joins again after an expiry."""
        if not self._turns or self._is_leaving:
            return
        self._check_stay()
        if self._ending:
            return
        self._lease.set_length(self._lease_seconds(), time.time())
        self._check_lease()
        needs_recovery = self._is_lapsed or not self.placement
        if needs_recovery and not self._recovery:
            self._recovery = self.arrive()
            self._recovery.answer.add_done_callback(self._recovery_answered)
        elif self._lease.is_renewal_due(time.time()):
            self._announcer.tell(self.arrival, self._renewal_receipt())

    def note_contact(self, moment: float) -> None:
        """Kafka answered at `moment`, which is as good as a renewal for a member that awaits its release.

        Such a member cannot renew, but neither can it expire before its departure is served. It only has to be sure
        that it would hear of its release.
        """
        self._check_lease()
        self._lease.note_stored(moment)

    def count_missed(self) -> None:
        if self._turns:
            self._turns.count_missed(time.time_ns())

    def hear_decision(self, decision: Decision) -> None:
        if self._turns and isinstance(decision, Release) and self._turns.end_slot is None:
            if self._is_leaving:
                self._turns.end_slot = decision.from_slot
            else:
                self._released(decision)
        self.wake()

    def hear_notice(self, notice: Notice) -> None:
        self.notices.append(notice)
        self.wake()

    def _check_stay(self) -> None:
        """The table names the stay of the client's latest arrival. If that is another, its program has taken over."""
        stay = self._view.table.stays[self.arrival.client] if self._view.table else None
        if stay is not None and str(stay) != str(self.arrival.stay):
            self._end(Dismissed(f"another program has joined as {self.arrival.client!r}", "replaced"))

    def _lease_seconds(self) -> float:
        """A client's own lease counts only in a pool that has one. Without a table, it is all that we know."""
        slots: float | None = self._own_lease
        if self._view.table:
            header = self._view.header(self.arrival.pool)
            slots = (slots or header.lease) if header and header.lease else None
        return slots * self._view.slot_length / SECOND if slots else math.inf

    def _renewal_receipt(self) -> Callable[[], None]:
        """Note that an arrival is being sent. Returns what to call once Kafka has it."""
        sent_at = time.time()
        self._lease.note_sent(sent_at)

        def on_stored() -> None:
            self._check_lease()  # A renewal that comes too late must not hide that the lease ran out.
            self._lease.note_stored(sent_at)

        return on_stored

    def _check_lease(self) -> None:
        now = time.time()
        end_is_known = self._turns is not None and self._turns.end_slot is not None
        if self._lease.has_run_out(now) and not self._is_lapsed and not end_is_known:
            self._is_lapsed = True
            self.hear_notice(Lapsed(now - self._lease.renewed_at))

    def _arrival_answered(self, arrival: Announcement, answer: Future[Decision | None]) -> None:
        error = answer.exception()
        if error is None:
            self._granted_window = arrival.window
            if not self._turns:
                self._admitted()
        elif isinstance(error, Refusal):
            self._may_be_in_pool = self._turns is not None and self.placement is not None
            if self.arrival is arrival:
                self.arrival = replace(arrival, window=self._granted_window)

    def _admitted(self) -> None:
        self._turns = Turns(self._timetable, self.arrival.client, self._view.slot_length, self._first_slot())
        lease = self.arrival.resolved(self._view.slot_length).lease
        if lease == OFF:
            self._own_lease = math.inf
        elif isinstance(lease, int):
            self._own_lease = lease

    def _first_slot(self) -> int:
        """The turns before this slot belong to an earlier stay of the same client, whose program may still use them."""
        present = self._view.current_slot()
        for decision in reversed(self._timetable.decisions_from(self.arrival.client, present)):
            if isinstance(decision, Allocation) and decision.from_slot >= present:
                return decision.from_slot
        return present + 1

    def _recovery_answered(self, answer: Future[Decision | None]) -> None:
        self._recovery = None
        error = answer.exception()
        if error is None:
            self._is_lapsed = False
        elif isinstance(error, Exception) and not isinstance(error, NoAnswer):
            self._end(error)
        self.wake()

    def _released(self, release: Release) -> None:
        if release.reason == "expired":
            self.notices.append(Expired(release.from_slot))
            return
        # A renewal that was on its way admits the client again, which only a departure undoes.
        self._may_be_in_pool = self._lease.may_be_renewing(time.time())
        if release.reason == "closed":
            dismissal = Dismissed(f"the pool {release.pool!r} was closed", "closed")
        else:
            dismissal = Dismissed(f"another program has removed {release.client!r} from its pool", "removed")
        self._end(dismissal, release.from_slot)

    def _end(self, error: Exception, from_slot: int = 0) -> None:
        """Give no turn from `from_slot` on, and then raise `error`."""
        if self._turns and self._turns.end_slot is None:
            self._turns.end_slot = from_slot
            self._ending = error
            self.wake()
