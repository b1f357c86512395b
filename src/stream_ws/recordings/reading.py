"""A log in any of its forms, told apart by content."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TypeVar

from stream_ws.errors import StreamWsError
from stream_ws.processing.events import Event, WireEvent, resolve_event
from stream_ws.recordings import console_dumps
from stream_ws.recordings.entries import BadRow, Entry, LoggedEvent, Parsed, WrittenEvent
from stream_ws.recordings.json_items import json_items, numbered_lines
from stream_ws.recordings.json_logs import parse_json_log, parse_records
from stream_ws.recordings.options import LogOptions
from stream_ws.recordings.source import Text, open_text
from stream_ws.scheduling.decisions import DECISION_DECODER, Decision
from stream_ws.scheduling.limits import brief
from stream_ws.scheduling.refusals import Refusal

_FEW_ROWS = 20  # Up to this many bad rows are reported one by one even if the log has no good one.
_WORDS_SHOWN = 10

Accepted = TypeVar("Accepted")


def read_log(path: Path, options: LogOptions) -> Iterator[Entry]:
    """Events in the order in which they apply, and the rows that are none. A file of no use raises `StreamWsError`."""
    # A named tuple's own constructor would take a sixth of the time of reading.
    return _read(path, options, lambda row, event: tuple.__new__(LoggedEvent, (row.line, event)))


def read_as_written(path: Path, options: LogOptions) -> Iterator[tuple[WireEvent, Event] | BadRow]:
    """Like `read_log`, but each event comes twice: with its durations and times as written, and in slots."""
    return _read(path, options, lambda row, event: (row.wire, event))


def read_decisions(path: Path) -> Iterator[Decision | BadRow]:
    with open_text(path, LogOptions()) as text:
        for line, raw in json_items(text) or numbered_lines(text.stream):
            try:
                yield DECISION_DECODER.decode(raw)
            except (ValueError, RecursionError) as error:
                yield BadRow(line, f"not a decision: {str(error)[:200]}")


def _read(
    path: Path, options: LogOptions, accept: Callable[[WrittenEvent, Event], Accepted]
) -> Iterator[Accepted | BadRow]:
    """Bad rows are held back until there is a good one, so that a log of another shape gets one error in all."""
    options = replace(options, notify=cache(options.notify))  # Each notice is given once.
    slot_length = options.slot_length
    slot_is_known = options.slot_is_known
    held: list[BadRow] = []
    skipped: Counter[str] = Counter()
    has_events = False
    with open_text(path, options) as text:
        parsed = _parse(text, options)
        for row in parsed.rows:
            if isinstance(row, WrittenEvent):
                try:
                    event = row.event
                    if event is None:
                        event = resolve_event(row.wire, slot_length) if slot_is_known else options.resolve(row.wire)
                except Refusal as refusal:
                    row = BadRow(row.line, str(refusal))
                else:
                    if not has_events:
                        has_events = True
                        yield from held
                    yield accept(row, event)
                    continue
            if not isinstance(row, BadRow):
                skipped[row.word if row.word in skipped or len(skipped) < _WORDS_SHOWN else "..."] += 1
            elif has_events:
                yield row
            else:
                held.append(row)
        if not has_events and (held or skipped):
            _give_up_unless_few(held, skipped.total(), parsed, path)
            yield from held
    if skipped:
        words = ", ".join(f"{brief(word)} ({count:,})" for word, count in skipped.most_common())
        records = "1 record of another type" if skipped.total() == 1 else f"{skipped.total():,} records of other types"
        options.notify(f"skipped {records}: {words}")


def _give_up_unless_few(bad_rows: list[BadRow], skipped: int, parsed: Parsed, path: Path) -> None:
    survey = parsed.survey() if parsed.survey else None
    has_advice = survey is not None and survey.has_advice()
    if 0 < len(bad_rows) <= _FEW_ROWS and not has_advice:
        return
    parts = [f"none of its {len(bad_rows) + skipped:,} records gives an event"]
    if bad_rows:
        parts.append(f"line {bad_rows[0].line}: {bad_rows[0].reason}")
    if survey:
        parts.append(survey.advice(str(path)) if has_advice else survey.findings())
    raise StreamWsError("; ".join(parts))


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
