"""A log in any of its forms, told apart by content."""

from collections.abc import Iterator
from pathlib import Path

from stream_ws.recordings.entries import BadRow, Entry
from stream_ws.recordings.json_logs import array_items, json_entries, numbered_lines
from stream_ws.recordings.options import LogOptions
from stream_ws.recordings.source import Text, open_text
from stream_ws.scheduling.decisions import DECISION_DECODER, Decision


def read_log(path: Path, options: LogOptions) -> Iterator[Entry]:
    """Events in the order in which they apply, and the rows that are none. A file of no use raises `StreamWsError`."""
    with open_text(path, options) as text:
        if items := _json_items(text):
            yield from json_entries(items, options.slot_length)
        elif text.head.lstrip().startswith("<"):
            from stream_ws.recordings.xml_logs import xml_entries

            yield from xml_entries(text, options)
        else:
            from stream_ws.recordings.csv_logs import csv_entries

            yield from csv_entries(text, options)


def read_decisions(path: Path) -> Iterator[Decision | BadRow]:
    with open_text(path, LogOptions()) as text:
        for line, raw in _json_items(text) or numbered_lines(text.stream):
            try:
                yield DECISION_DECODER.decode(raw)
            except (ValueError, RecursionError) as error:
                yield BadRow(line, f"not a decision: {str(error)[:200]}")


def _json_items(text: Text) -> Iterator[tuple[int, bytes]] | None:
    lines = [line for line in map(str.strip, text.head.split("\n")) if line]
    if lines and lines[0].startswith("[") and not (lines[0].endswith("]") and len(lines) > 1):
        return array_items(text.stream)
    # A first line that is broken does not make the file something else.
    if not lines or lines[0].startswith("{") or any(line.startswith('{"') for line in lines[:100]):
        return numbered_lines(text.stream)
    return None
