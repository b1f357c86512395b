"""`stream-ws replay`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import msgspec

from stream_ws.analysis import replay as replaying
from stream_ws.cli.declaring import option
from stream_ws.cli.options import LimitOptions, Log, PolicyOptions
from stream_ws.cli.reading_options import ReadingOptions
from stream_ws.cli.terminal import Refusals, console, meter, table
from stream_ws.errors import StreamWsError
from stream_ws.processing.pools import Pools
from stream_ws.processing.settings import Clock
from stream_ws.recordings.reading import read_log
from stream_ws.recordings.source import STANDARD_STREAM
from stream_ws.recordings.writing import check_distinct, open_output

_LISTED = 50
_HEADERS = ("pool", "policy", "rounds", "realloc.", "retimes", "bridges", "mean ratio", "mean objective")


def replay(
    log: Log,
    reading: ReadingOptions,
    policy: PolicyOptions,
    limits: LimitOptions,
    out: Annotated[Path | None, option("--out", "Write the decisions as JSON Lines.", metavar="FILE")] = None,
    summary: Annotated[Path | None, option("--summary", "Write the figures as JSON.", metavar="FILE")] = None,
    lead: Annotated[str, option("--lead", "From an event to its decisions.", metavar="DURATION")] = "0s",
) -> None:
    """Schedule a log, without Kafka. A FILE of - is standard output."""
    if out == summary == STANDARD_STREAM:
        raise StreamWsError("--out and --summary cannot both be standard output")
    check_distinct(log, out, summary)
    pools = Pools(policy.settings(reading.slot, Clock.EVENT, lead, limits.limits()))
    refusals, encode_lines = Refusals(log), msgspec.json.Encoder().encode_lines
    with ExitStack() as stack:
        decision_file, summary_file = (path and stack.enter_context(open_output(path)) for path in (out, summary))
        with meter("replaying", quiet=out == STANDARD_STREAM) as progress:
            for decisions in replaying.replay(progress.track(read_log(log, reading.log_options())), pools, refusals):
                if decision_file:
                    decision_file.write(encode_lines(decisions))
        result = replaying.Summary.of(pools, refusals.count)
        if summary_file:
            summary_file.write(msgspec.json.format(msgspec.json.encode(result)) + b"\n")
    _print(result, to_stderr=STANDARD_STREAM in (out, summary))
    refusals.exit_if_any()


def _print(summary: replaying.Summary, to_stderr: bool) -> None:
    rows = [
        (
            name,
            at.policy,
            *(f"{count:,}" for count in (at.rounds, at.reallocations, at.retimes, at.bridges)),
            f"{at.mean_ratio:.3f}",
            f"{at.mean_objective:.3f}",
        )
        for name, at in list(summary.pools.items())[:_LISTED]
    ]
    output = console(to_stderr)
    output.print(table(_HEADERS, rows, left=2) if rows else "No event was accepted.")
    if len(summary.pools) > _LISTED:
        output.print(f"and {len(summary.pools) - _LISTED:,} more pools; --summary has them all")
