"""The whole check, on whichever clock explains the decisions."""

from collections.abc import Callable, Iterable

from stream_ws.analysis.verify.audit import Audit
from stream_ws.analysis.verify.event_audit import EventAudit
from stream_ws.analysis.verify.findings import Verdict
from stream_ws.analysis.verify.members import Options
from stream_ws.analysis.verify.pool_audit import Context
from stream_ws.analysis.verify.rounds import Cursor, RoundReader
from stream_ws.analysis.verify.timing import EventTiming, Timing, WallTiming
from stream_ws.analysis.verify.wall_audit import WallAudit
from stream_ws.processing.settings import Clock, Limits
from stream_ws.processing.times import SECOND, format_duration
from stream_ws.recordings.entries import BadRow, Entry, LoggedEvent
from stream_ws.scheduling.decisions import Decision
from stream_ws.scheduling.policies import PolicySettings


def verify(
    entries: Iterable[Entry],
    decisions: Iterable[Decision | BadRow],
    limits: Limits = Limits(),  # noqa: B008
    slot_length: int = SECOND,
    clock: Clock | None = None,
    lead_slots: int | None = None,
    max_delay_slots: int | None = None,
    *,
    max_channels: int | None = None,
    lease_slots: int | None = None,
    policy_of: Callable[[str], PolicySettings] = lambda pool: PolicySettings(),
) -> Verdict:
    """Check the decisions against the log. Each of the two is read once, as a stream.

    Without a `clock`, the decisions pass if they are right for either clock. Without `lead_slots`, the lead is 0 if
    `clock` is the event clock, and is otherwise inferred. `max_delay_slots` is the longest that an event may wait.
    The last three arguments are the run's options, which the log's `configure` events outrank.
    """
    verdict = Verdict()
    reader = RoundReader(decisions, verdict)
    if clock is Clock.EVENT and lead_slots is None:
        lead_slots = 0

    def options_of(pool: str) -> Options:
        return Options(max_channels, lease_slots, policy_of(pool).name)

    def audit_on(assumed: Clock) -> Audit:
        findings = Verdict()
        timing: Timing
        if assumed is Clock.EVENT:
            timing = EventTiming(slot_length, lead_slots, max_delay_slots, findings)
        else:
            timing = WallTiming(slot_length, clock is Clock.WALL, max_delay_slots, findings)
        context = Context(Cursor(reader), timing, findings, limits.max_clients, limits.max_jump // slot_length)
        return Audit(EventAudit if assumed is Clock.EVENT else WallAudit, context, options_of, limits.max_pools)

    # The event clock comes first, because it is the stricter: if both explain the decisions, it proves more.
    audits = [audit_on(assumed) for assumed in (Clock.EVENT, Clock.WALL) if clock in (None, assumed)]
    for entry in entries:
        if not isinstance(entry, LoggedEvent):
            continue
        for audit in audits:
            audit.add(entry)
    reader.finish()
    for audit in audits:
        audit.finish()

    chosen = max(audits, key=_merit)
    verdict.add_findings_of(chosen.verdict)
    verdict.pools = len(reader.plans)
    verdict.rounds = chosen.verdict.rounds
    verdict.turned_away = chosen.verdict.turned_away
    verdict.timing = f"{chosen.verdict.timing}, taking a slot to be {format_duration(slot_length)}"
    verdict.unchecked = chosen.verdict.unchecked
    verdict.hints = chosen.verdict.hints
    return verdict


def _merit(audit: Audit) -> tuple[bool, int]:
    """An audit that finds no fault is the best. If both find some, report the one that explains more of the rounds."""
    findings = audit.verdict
    return findings.passed, findings.rounds - findings.counts.total()
