from random import Random

import pytest
from msgspec.structs import replace

from stream_ws.analysis.verify import verify
from stream_ws.processing.events import Event
from stream_ws.processing.settings import Clock
from stream_ws.processing.times import SECOND
from tests.support.commands import stream_ws
from tests.support.histories import decide, entries, history, write_lines

NOW = 1_800_000_000
FROM_ZERO = history(5, 100)


def shifted(events, slots):
    return [replace(event, slot=event.slot + slots) for event in events]


LIVE = shifted(FROM_ZERO, NOW)


def on_the_wall_clock(events, true_slots=None):
    """The decisions of a worker that reads each event within three slots, and has a lead of one."""
    random = Random(0)
    true_slots = true_slots or [event.slot for event in events]
    pairs = zip(events, true_slots, strict=True)
    return decide([replace(event, slot=slot + random.randrange(4)) for event, slot in pairs], lead=SECOND)


def details(verdict):
    return " ".join(finding.detail for finding in verdict.first)


@pytest.mark.parametrize("events", [FROM_ZERO, LIVE], ids=["from zero", "Unix times"])
@pytest.mark.parametrize("clock", [None, Clock.EVENT, Clock.WALL])
def test_decisions_that_all_take_effect_in_slot_0_fail(events, clock):
    decisions = decide([replace(event, slot=0) for event in events])
    assert set(verify(entries(events), decisions, clock=clock).counts) == {"unserved event"}


@pytest.mark.parametrize("events", [shifted(FROM_ZERO, 10), LIVE], ids=["from zero", "Unix times"])
@pytest.mark.parametrize("first_early", [0, 50, 99])
def test_decisions_that_come_before_their_events_fail(events, first_early):
    events = events[:first_early] + shifted(events[first_early:], 10)
    early = events[:first_early] + shifted(events[first_early:], -1)
    assert set(verify(entries(events), decide(early)).counts) == {"unserved event"}


@pytest.mark.parametrize("events", [FROM_ZERO, LIVE], ids=["from zero", "Unix times"])
def test_a_late_round_of_a_replay_fails_without_flags(events):
    late = events[:50] + shifted(events[50:], 1)
    assert set(verify(entries(events), decide(late)).counts) == {"unserved event"}


def test_a_replay_without_a_lead_leaves_nothing_unchecked():
    verdict = verify(entries(LIVE), decide(LIVE))
    assert (verdict.passed, verdict.unchecked) == (True, [])


def test_a_lead_is_inferred_and_said_unless_it_is_given():
    decisions = decide(FROM_ZERO, lead=7 * SECOND)
    inferred = verify(entries(FROM_ZERO), decisions)
    assert inferred.passed
    assert "lead of 7s" in inferred.timing
    assert "--lead" in inferred.unchecked[0]
    given = verify(entries(FROM_ZERO), decisions, lead_slots=7)
    assert (given.passed, given.unchecked) == (True, [])
    assert not verify(entries(FROM_ZERO), decisions, lead_slots=6).passed
    assert not verify(entries(FROM_ZERO), decisions, clock=Clock.EVENT).passed
    assert not verify(entries(FROM_ZERO), decisions, max_delay_slots=6).passed


@pytest.mark.parametrize("events", [FROM_ZERO, LIVE], ids=["sent from a file", "live"])
@pytest.mark.parametrize("seconds_a_slot", [1, 60])
def test_a_wall_clock_run_passes_and_says_what_was_not_checked(events, seconds_a_slot):
    earlier = NOW - NOW // seconds_a_slot
    decisions = on_the_wall_clock(shifted(LIVE, -earlier))
    verdict = verify(entries(shifted(events, -earlier) if events is LIVE else events), decisions)
    assert verdict.passed
    assert "--max-delay" in verdict.unchecked[0]


def test_max_delay_checks_a_wall_clock_run():
    decisions = on_the_wall_clock(LIVE)
    verdict = verify(entries(LIVE), decisions, max_delay_slots=4)
    assert (verdict.passed, verdict.unchecked) == (True, [])
    assert "within 4s" in verdict.timing
    assert "4s after its time" in details(verify(entries(LIVE), decisions, max_delay_slots=3))


@pytest.mark.parametrize("ahead", [60, 10**9])
def test_a_wall_clock_run_passes_if_the_log_shows_that_one_clock_was_ahead(ahead):
    stated = [*LIVE[:40], *shifted(LIVE[40:41], ahead), *LIVE[41:]]
    verdict = verify(entries(stated), on_the_wall_clock(LIVE))
    assert verdict.passed
    assert "1 state a time that had not come yet" in verdict.unchecked[1]


def test_events_that_all_state_a_later_time_pass_only_once_the_wall_clock_is_vouched_for():
    stated, decisions = entries(shifted(LIVE, 3600)), on_the_wall_clock(LIVE)
    doubted = verify(stated, decisions)
    assert not doubted.passed
    assert "--clock wall" in doubted.hints[0]
    assert verify(stated, decisions, clock=Clock.WALL).passed
    assert not verify(stated, decisions, clock=Clock.WALL, max_delay_slots=10).passed


def test_an_event_whose_clock_is_behind_waits_for_its_pool():
    events = [Event("arrival", "p", "a", 4, 100), Event("arrival", "p", "b", 4, 20)]
    assert verify(entries(events), decide(events), max_delay_slots=0).passed


def test_the_command_prints_what_it_did_not_check(tmp_path):
    files = write_lines(tmp_path / "log", LIVE), write_lines(tmp_path / "decisions", on_the_wall_clock(LIVE))
    assert "not checked: how soon each event was served" in stream_ws("verify", *files).stdout
    assert "not checked" not in stream_ws("verify", *files, "--max-delay", "4s").stdout
    assert "FAILED" in stream_ws("verify", *files, "--max-delay", "2s", expect=1).stdout
