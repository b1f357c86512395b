"""A log in any of its forms, told apart by content."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any

from stream_ws.processing.events import Event, WireEvent, resolve_event
from stream_ws.processing.mapping.survey import Survey
from stream_ws.recordings import console_dumps
from stream_ws.recordings.entries import BadRow, Entry, LoggedEvent, Parsed, WrittenEvent
from stream_ws.recordings.json_items import json_items, numbered_lines
from stream_ws.recordings.json_logs import parse_json_log, parse_records
from stream_ws.recordings.options import LogOptions
from stream_ws.recordings.source import Text, open_text
from stream_ws.recordings.unread import SkippedRecords, give_up_unless_few, lacks_window
from stream_ws.scheduling.decisions import DECISION_DECODER, Decision
from stream_ws.scheduling.refusals import Refusal


def read_log(path: Path, options: LogOptions) -> Iterator[Entry]:
    """Events in the order in which they apply, and the rows that are none. A file of no use raises `StreamWsError`."""
    return _Reading(path, options, as_written=False).entries()


def read_as_written(path: Path, options: LogOptions) -> Iterator[tuple[WireEvent, Event] | BadRow]:
    """Like `read_log`, but each event comes twice: with its durations and times as written, and in slots."""
    return _Reading(path, options, as_written=True).entries()


def read_decisions(path: Path) -> Iterator[Decision | BadRow]:
    with open_text(path, LogOptions()) as text:
        for line, raw in json_items(text) or numbered_lines(text.stream):
            try:
                yield DECISION_DECODER.decode(raw)
            except (ValueError, RecursionError) as error:
                yield BadRow(line, f"not a decision: {str(error)[:200]}")


class _Reading:
    """One pass over a log. `as_written` says which of the two functions above it serves."""

    def __init__(self, path: Path, options: LogOptions, as_written: bool) -> None:
        self._path = path
        self._options = replace(options, notify=cache(options.notify))  # Each notice is given once.
        self._as_written = as_written
        self._skipped = SkippedRecords()
        self._survey: Callable[[], Survey] | None = None

    def entries(self) -> Iterator[Any]:
        return chain.from_iterable(self._opening_and_rest())

    def _opening_and_rest(self) -> Iterator[Iterable[Any]]:
        """Rows are held back until one is an event, because a log that has none gets a single error instead."""
        entries = self._all_entries()
        held: list[Any] = []
        for entry in entries:
            held.append(entry)
            # After an arrival without a window, a departure proves little: the log may have no windows at all.
            if not isinstance(entry, BadRow) and not (lacks_window(held[0]) and entry[1].type == "departure"):
                break
        else:
            bad_rows = [row for row in held if isinstance(row, BadRow)]
            if bad_rows or self._skipped:
                survey = self._survey() if self._survey else None
                give_up_unless_few(bad_rows, len(held) + len(self._skipped), survey, self._path)
        yield held
        yield entries
        if self._skipped:
            self._options.notify(self._skipped.notice())

    def _all_entries(self) -> Iterator[Any]:
        options = self._options
        as_written = self._as_written
        new_tuple = tuple.__new__  # A named tuple's own constructor would take a sixth of the time of reading.
        slot_length = options.slot_length
        with open_text(self._path, options) as text:
            rows, self._survey = _parse(text, options)
            for row in rows:
                if isinstance(row, WrittenEvent):
                    try:
                        event = row.event
                        if event is None and options.slot_is_known:
                            event = resolve_event(row.wire, slot_length)
                        elif event is None:
                            event = options.resolve(row.wire)
                    except Refusal as refusal:
                        yield BadRow(row.line, str(refusal))
                    else:
                        yield (row.wire, event) if as_written else new_tuple(LoggedEvent, (row.line, event))
                elif isinstance(row, BadRow):
                    yield row
                else:
                    self._skipped.add(row.word)


def _parse(text: Text, options: LogOptions) -> Parsed:
    """The parsers of tables are imported late, since their libraries would slow the start of every command."""
    if console_dumps.is_dump(text.head, options):
        from stream_ws.recordings.csv_logs import find_header

        if find_header(text.head, options) is None:  # A table may have a column of JSON too.
            return parse_records(console_dumps.dumped_records(text.stream), options)
    items = json_items(text)
    if items:
        return parse_json_log(items, options)
    if text.head.lstrip().startswith("<"):
        from stream_ws.recordings.xml_logs import parse_xml

        return parse_xml(text, options)
    from stream_ws.recordings.csv_logs import parse_csv

    return parse_csv(text, options)
