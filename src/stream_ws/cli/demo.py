"""`stream-ws demo`."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from itertools import count
from pathlib import Path
from typing import Annotated

import typer
from rich.live import Live

from stream_ws.cli.broker import show_download
from stream_ws.cli.declaring import option
from stream_ws.cli.demo_view import DemoView
from stream_ws.cli.options import Dials
from stream_ws.cli.reading_options import ReadingOptions
from stream_ws.cli.run import METRICS_PORT, MetricsOptions
from stream_ws.cli.terminal import Refusals, console, meter, note, on_stop_signal, say
from stream_ws.cli.verify import report
from stream_ws.errors import StreamWsError
from stream_ws.local.broker import LocalBroker
from stream_ws.local.demo import Demo, endlessly, pace
from stream_ws.monitoring.logs import configure_logging
from stream_ws.monitoring.server import serving
from stream_ws.monitoring.status import Status
from stream_ws.processing.processor import Outcome
from stream_ws.processing.settings import Settings
from stream_ws.recordings.entries import LoggedEvent
from stream_ws.recordings.reading import read_log
from stream_ws.recordings.workloads import generate
from stream_ws.scheduling.policies import POLICIES


def demo(
    reading: ReadingOptions,
    dials: Dials,
    metrics: MetricsOptions,
    log: Annotated[Path | None, typer.Argument(metavar="[LOG]", help="Instead of a generated workload.")] = None,
    forever: Annotated[bool, option("--forever", "Play the events again and again, until interrupted.")] = False,
) -> None:
    """See it work: a local Kafka, a worker, and one pool per policy fed the same events."""
    options, refusals = reading.log_options(), Refusals(log or Path("uniform"))
    settings = Settings(dials.policy_settings(), slot_length=options.slot_length)
    entries = list(refusals.sift(read_log(log, options)) if log else map(LoggedEvent, count(1), generate("uniform")))
    if not (events := [entry.event for entry in entries]):
        raise StreamWsError(f"{log} holds no event to play")
    configure_logging(logging.ERROR)
    if forever:
        on_stop_signal(sys.exit)
    status = Status()
    with ExitStack() as stack:
        port = _serve_metrics(stack, status, metrics)
        note("starting a local Kafka")
        broker = stack.enter_context(LocalBroker(progress=show_download))
        note(f"Kafka is on {broker.servers}; metrics are at http://{metrics.metrics_host}:{port}/metrics")
        show = Demo(broker.servers, settings, {event.pool for event in events}, status)
        with _frames(status, broker) as frame:
            show.play(endlessly(events) if forever else events, pace(events, options.slot_length), frame)
        with meter("verifying what Kafka holds"):
            verdict = show.check(entries)
    report(verdict)
    refusals.count += status.activity().events[Outcome.REFUSED] // len(POLICIES)
    refusals.exit_if_any()


def _serve_metrics(stack: ExitStack, status: Status, metrics: MetricsOptions) -> int:
    """A worker may well have the usual port, and a demo should not fail for that."""
    try:
        return stack.enter_context(
            serving(status, metrics.metrics_host, metrics.metrics_port, metrics.metrics_max_pools)
        )
    except StreamWsError:
        if metrics.metrics_port != METRICS_PORT:
            raise
        return stack.enter_context(serving(status, metrics.metrics_host, 0, metrics.metrics_max_pools))


@contextmanager
def _frames(status: Status, broker: LocalBroker) -> Iterator[Callable[[], None]]:
    view, output = DemoView(), console()
    live = Live(console=output, auto_refresh=False) if output.is_terminal else None

    def frame(final: bool = False) -> None:
        broker.check()
        view.update(status.pools().values())
        if live:
            live.update(view.picture(output.width), refresh=True)
        else:
            for line in view.lines(final):
                say(line)

    with live or nullcontext():
        yield frame
        frame(final=True)
