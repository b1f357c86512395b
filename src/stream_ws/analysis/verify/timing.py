"""When a round should take effect, on each of the two clocks."""

from abc import ABC, abstractmethod
from collections import defaultdict
from typing import NamedTuple

from stream_ws.analysis.verify.findings import Verdict
from stream_ws.processing.times import DAY, MILLISECOND, SECOND, format_duration

_LONGEST_LEAD = 366 * DAY  # No worker accepts a longer one.
_YEAR_2020 = 1_577_836_800 * SECOND  # No run is older than this, so a wall clock never shows an earlier time.
_LONGEST_USUAL_SLOT = 3600 * SECOND
_DELIVERY = 250 * MILLISECOND  # An event may be stamped this long before Kafka has it.
_EXPIRY_DELAY = 2 * SECOND  # A worker releases a silent client within this time of its lease's end.
_LONGEST_GRACE = 60 * SECOND  # After an outage, a worker waits for renewals as long as the lease, or this if shorter.
TRUE_TIMES = "a log from `record --timestamps`"


class Served(NamedTuple):
    """An event, and the round that answered it."""

    pool: str
    what: str  # The event in words, for a finding.
    slot: int  # The event's own slot.
    from_slot: int
    previous_from_slot: int


class Timing(ABC):
    """Checks the time of each round. `max_delay` is the most slots that an event may wait, if the user has said."""

    def __init__(self, slot_length: int, max_delay: int | None, verdict: Verdict) -> None:
        self._slot_length = slot_length
        self._max_delay = max_delay
        self._verdict = verdict

    @property
    def least_lead(self) -> int:
        """No round takes effect sooner than this many slots after its event."""
        return 0

    @abstractmethod
    def objection(self, served: Served) -> str | None:
        """Why the round cannot be this event's answer on this clock, or None if it can."""

    def note(self, served: Served) -> None:  # noqa: B027
        """Hear of a round that was accepted as an event's answer."""

    @abstractmethod
    def conclude(self) -> None:
        """Write into the verdict what was shown and what was not."""

    def _duration(self, slots: int) -> str:
        return format_duration(slots * self._slot_length)


class EventTiming(Timing):
    """A round takes effect exactly one lead after its event's slot, unless the round before it took effect later.

    If `lead` is None, the first round shows what the lead is, and all others must agree with it.
    """

    def __init__(self, slot_length: int, lead: int | None, max_delay: int | None, verdict: Verdict) -> None:
        super().__init__(slot_length, max_delay, verdict)
        self._lead = lead
        self._lead_is_inferred = lead is None

    @property
    def least_lead(self) -> int:
        return self._lead or 0

    def objection(self, served: Served) -> str | None:
        if self._lead is None:
            lead = served.from_slot - served.slot
            if lead < 0:
                return f"it takes effect in slot {served.from_slot}, before the event's slot {served.slot}"
            if lead * self._slot_length > _LONGEST_LEAD:
                return f"it takes effect in slot {served.from_slot}, years after the event's slot {served.slot}"
            self._lead = lead
        if self._max_delay is not None and self._lead > self._max_delay:
            return f"it takes effect {self._duration(self._lead)} after the event, which is more than --max-delay"
        expected = max(served.previous_from_slot, served.slot + self._lead)
        if served.from_slot != expected:
            return (
                f"it takes effect in slot {served.from_slot}, not {expected} "
                f"(on the event clock, with a lead of {self._duration(self._lead)})"
            )
        return None

    def conclude(self) -> None:
        lead = self._duration(self._lead or 0)
        self._verdict.timing = f"each event took effect in exactly its slot on the event clock, with a lead of {lead}"
        if self._lead and self._lead_is_inferred and self._max_delay is None:
            self._verdict.unchecked.append(
                f"whether {lead} is the right lead, since it was inferred from the decisions. "
                "To check it, give the run's --lead with --clock event, or --max-delay for a wall-clock run"
            )


class WallTiming(Timing):
    """A round takes effect some time after a worker read its event, which is not a time that the files hold.

    A worker on the wall clock ignores the time that an event states. So an event that seems to be served early is
    either a fault or the work of a producer whose clock is ahead. It counts as a fault, unless the log shows that clock
    to be wrong or `is_certain` says that the user vouches for the wall clock.
    """

    def __init__(self, slot_length: int, is_certain: bool, max_delay: int | None, verdict: Verdict) -> None:
        super().__init__(slot_length, max_delay, verdict)
        self._is_certain = is_certain
        self._early: defaultdict[str, list[Served]] = defaultdict(list)  # For each pool, in the order of their slots.
        self._ahead = 0  # The number of events whose stated time is taken to be wrong.
        self._longest_delay = 0
        self.knows_true_times = max_delay is not None
        self.slack = max(_DELIVERY // slot_length, 1)
        self.saw_leases = False
        self.saw_unplaced_refusal = False  # Some arrival may have been turned away just before or after an expiry.

    def is_overdue(self, slot: int, from_slot: int) -> bool:
        """Whether a round in `from_slot` is too late to be the answer to an event in `slot`."""
        return self._max_delay is not None and from_slot - slot > self._max_delay

    def is_long_expired(self, lapse: int, lease: int, now: int) -> bool:
        """Whether a client whose lease ran out in slot `lapse` must have been released by slot `now`."""
        if self._max_delay is None:
            return False
        grace = min(lease, _LONGEST_GRACE // self._slot_length) + _EXPIRY_DELAY // self._slot_length + 2
        # The worker may have been late twice: in reading the last renewal, and in reading its own tick.
        return now > lapse + grace + 2 * self._max_delay

    def objection(self, served: Served) -> str | None:
        # The user may have left out --slot, so allow for slots that are longer than we were told.
        latest_meaning = served.from_slot * max(self._slot_length, _LONGEST_USUAL_SLOT)
        is_vouched_for = self._is_certain and served.from_slot >= served.slot
        if latest_meaning < _YEAR_2020 and not is_vouched_for:
            return f"it takes effect in slot {served.from_slot}, which no wall clock has shown since 2020"
        return None

    def note(self, served: Served) -> None:
        early = self._early[served.pool]
        # A pool's events are logged in the order in which they came, so one that states a later time than a
        # successor does had a clock that was ahead.
        while early and early[-1].slot > served.slot and self._max_delay is None:
            early.pop()
            self._ahead += 1
        delay = served.from_slot - served.slot
        self._longest_delay = max(self._longest_delay, delay)
        if delay <= 0:  # The event's own slot had begun when the worker read it.
            early.append(served)
        elif self.is_overdue(served.slot, served.from_slot):
            detail = f"{served.what} takes effect {self._duration(delay)} after its time, which is past --max-delay"
            self._verdict.add("unserved event", served.pool, detail)
            self._verdict.hint(f"--max-delay needs the events' true times, as in {TRUE_TIMES}")

    def conclude(self) -> None:
        self._judge_early_events()
        if self.saw_unplaced_refusal:
            self._verdict.unchecked.append(
                "that no channel stood empty when a client was turned away close to an expiry, since the files do not "
                "say which of the two came first"
            )
        if self._max_delay is not None:
            longest = self._duration(self._longest_delay)
            self._verdict.timing = f"on the wall clock, each event took effect after its time, and within {longest}"
            return
        self._verdict.timing = "the decisions are those of a run on the wall clock"
        self._verdict.unchecked.append(
            "how soon each event was served, since the files do not say when a worker read it. "
            f"To check that, give --max-delay and {TRUE_TIMES}"
        )
        if self.saw_leases:
            self._verdict.unchecked.append(
                "that silent clients were released in time. Early releases are found only if the log has true times. "
                f"To check both, give --max-delay and {TRUE_TIMES}"
            )
        if self._ahead:
            self._verdict.unchecked.append(
                f"that no event was served before it happened: {self._ahead:,} state a time that had not come yet, "
                f"which the wall clock ignores. To check that, verify {TRUE_TIMES}"
            )

    def _judge_early_events(self) -> None:
        early = [served for in_pool in self._early.values() for served in in_pool]
        if self._is_certain and self._max_delay is None:
            self._ahead += len(early)
            return
        for served in early:
            detail = f"{served.what} is in slot {served.slot}, but takes effect too early, in slot {served.from_slot}"
            self._verdict.add("unserved event", served.pool, detail)
            self._verdict.hint(
                "check that --slot is the run's. If the run was on the wall clock and a producer's clock was ahead, "
                f"give --clock wall without --max-delay, or verify {TRUE_TIMES}"
            )
