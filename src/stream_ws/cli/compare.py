"""`stream-ws compare`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from stream_ws.analysis import compare as comparing
from stream_ws.cli.declaring import option
from stream_ws.cli.options import Dials, LimitOptions, Log
from stream_ws.cli.reading_options import ReadingOptions
from stream_ws.cli.terminal import Refusals, console, meter, table
from stream_ws.errors import StreamWsError
from stream_ws.processing.settings import Settings
from stream_ws.recordings.reading import read_log
from stream_ws.recordings.source import STANDARD_STREAM, display_name
from stream_ws.recordings.writing import check_distinct, open_output
from stream_ws.scheduling.policies import POLICIES


def compare(
    log: Log,
    reading: ReadingOptions,
    dials: Dials,
    limits: LimitOptions,
    report: Annotated[Path | None, option("--report", "Also write a page of figures.", metavar="FILE.html")] = None,
) -> None:
    """Run every policy on a log, and recommend one."""
    check_distinct(log, report)
    options, refusals = reading.log_options(), Refusals(log)
    settings = Settings(dials.policy_settings(), slot_length=options.slot_length, limits=limits.limits())
    with ExitStack() as stack:
        if report:  # fail before the long work, not after it
            from stream_ws.analysis.report import render_report

            page = stack.enter_context(open_output(report))
        with meter("reading") as progress:
            events = list(refusals.sift(progress.track(read_log(log, options))))
        if not events:
            raise StreamWsError(f"{display_name(log)} holds no event to compare on")
        with meter("comparing", total=len(events) * (len(POLICIES) + 1)) as progress:
            runs = comparing.compare(events, settings, progress.advance)
        for row in runs[0].refusals:
            refusals(row)
        output = console(stderr=report == STANDARD_STREAM)
        output.print(table(comparing.COLUMNS, ([cell(run) for cell in comparing.COLUMNS.values()] for run in runs)))
        output.print(f"\n{comparing.recommendation(runs)}")
        if report:
            with meter("tracing the trade-off") as progress:
                curve = comparing.trade_off(events, settings, runs, progress.advance)
            pool, _ = comparing.busiest_pool(events)
            page.write(render_report(Path(display_name(log)).name, pool, refusals.count, runs, curve).encode())
    refusals.exit_if_any()
