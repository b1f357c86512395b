"""`stream-ws verify`."""

from pathlib import Path
from typing import Annotated

import typer

from stream_ws.analysis import verify as verifying
from stream_ws.cli.declaring import option
from stream_ws.cli.options import LimitOptions, Log, lead_length
from stream_ws.cli.reading_options import ReadingOptions
from stream_ws.cli.terminal import Refusals, counted, meter, note, say
from stream_ws.errors import StreamWsError
from stream_ws.processing.settings import Clock, Settings
from stream_ws.recordings.reading import read_decisions, read_log
from stream_ws.recordings.source import STANDARD_STREAM


def verify(
    log: Log,
    decisions: Annotated[Path, typer.Argument(metavar="DECISIONS", help="JSON Lines, from seq 1.")],
    reading: ReadingOptions,
    limits: LimitOptions,
    clock: Annotated[
        Clock | None, option("--clock", "With event, also check each from_slot. By default either clock passes.")
    ] = None,
    lead: Annotated[str, option("--lead", "For --clock event.", metavar="DURATION")] = "0s",
) -> None:
    """Prove that decisions serve a log with no collision and no missed window."""
    if log == decisions == STANDARD_STREAM:
        raise StreamWsError("LOG and DECISIONS cannot both be standard input")
    options, refusals = reading.log_options(), Refusals(log)
    lead_slots = Settings(slot_length=options.slot_length, lead=lead_length(lead)).lead_slots
    with meter("verifying") as progress:
        events = progress.track(refusals.sift(read_log(log, options)))
        verdict = verifying.verify(
            events, read_decisions(decisions), limits.limits(), options.slot_length, clock, lead_slots
        )
    if refusals.count:
        note(f"{counted(refusals.count, 'bad row')} left out: only accepted events need decisions")
    report(verdict)


def report(verdict: verifying.Verdict) -> None:
    for finding in verdict.first:
        say(str(finding))
    if not verdict.passed:
        say("FAILED: " + ", ".join(f"{kind}: {count:,}" for kind, count in verdict.counts.items()))
        raise typer.Exit(1)
    size = f"decisions: {verdict.decisions:,}, rounds: {verdict.rounds:,}, pools: {verdict.pools:,}"
    say(f"verified: no collision, no missed window, every accepted event served in order ({size})")
