"""Printing. Data goes to standard output, all else to standard error, and text from outside never steers either."""

import signal
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

import typer
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from stream_ws.errors import printable
from stream_ws.recordings.entries import BadRow, Entry, LoggedEvent
from stream_ws.recordings.source import display_name

_PLAIN_PROGRESS_SECONDS = 5
_TICK = 2000

Item = TypeVar("Item")


def console(stderr: bool = False) -> Console:
    terminal = (sys.stderr if stderr else sys.stdout).isatty()
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False, width=None if terminal else 1000)


def note(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def say(text: str) -> None:
    print(printable(text), flush=True)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def table(headers: Iterable[str], rows: Iterable[Sequence[object]], left: int = 1) -> Table:
    """The first `left` columns are text, and the others figures."""
    result = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, header in enumerate(headers):
        result.add_column(header, justify="left" if index < left else "right", overflow="fold")
    for row in rows:
        result.add_row(*(Text(printable(str(cell))) for cell in row))
    return result


class Refusals:
    """Reports each refused row of a log as it comes."""

    def __init__(self, log: Path) -> None:
        self.count = 0
        self._name = display_name(log)

    def __call__(self, row: BadRow) -> None:
        self.count += 1
        note(f"{self._name}: line {row.line}: refused: {row.reason}")

    def sift(self, entries: Iterable[Entry]) -> Iterator[LoggedEvent]:
        for entry in entries:
            if isinstance(entry, BadRow):
                self(entry)
            else:
                yield entry

    def exit_if_any(self) -> None:
        if self.count:
            note(f"{self.count:,} refused")
            raise typer.Exit(1)


class Meter:
    """Progress: a live line on a terminal; elsewhere a plain line now and then, and none for short work."""

    def __init__(self, doing: str, unit: str, live: Progress | None, total: int | None) -> None:
        self._doing, self._unit, self._live, self._total = doing, unit, live, total
        self._done = 0
        self._said_at = time.monotonic()
        self._task = live.add_task(doing, total=total) if live else None

    def advance(self, more: int) -> None:
        self._done += more
        text = f"{self._doing}: {self._done:,}{f' of {self._total:,}' if self._total else ''} {self._unit}"
        if self._live and self._task is not None:
            self._live.update(self._task, completed=self._done, description=text)
        elif time.monotonic() - self._said_at > _PLAIN_PROGRESS_SECONDS:
            self._said_at = time.monotonic()
            note(text)

    def track(self, items: Iterable[Item], every: int = _TICK) -> Iterator[Item]:
        for count, item in enumerate(items, 1):
            yield item
            if not count % every:
                self.advance(every)


@contextmanager
def meter(doing: str, unit: str = "events", total: int | None = None, quiet: bool = False) -> Iterator[Meter]:
    """`quiet` is for when data is being printed to the same terminal."""
    if quiet or not sys.stderr.isatty():
        yield Meter(doing, unit, None, total)
        return
    columns = SpinnerColumn(), TextColumn("{task.description}"), *([BarColumn()] if total else []), TimeElapsedColumn()
    with Progress(*columns, console=console(stderr=True), transient=True, redirect_stdout=False) as live:
        yield Meter(doing, unit, live, total)


def on_stop_signal(stop: Callable[[], object]) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop())


def until_stop_signal() -> Callable[[], bool]:
    """A function that returns True until SIGINT or SIGTERM has come."""
    signals: list[None] = []
    on_stop_signal(lambda: signals.append(None))
    return lambda: not signals
