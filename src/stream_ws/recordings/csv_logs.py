"""Event logs and stay tables in CSV. The header row, found below any title, also tells the delimiter."""

import csv
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple, TextIO

from stream_ws.recordings.cells import CellReader, Cells
from stream_ws.recordings.columns import Columns, match_columns, missing_columns, plain
from stream_ws.recordings.encoding import UNDECODED
from stream_ws.recordings.entries import BadRow, Entry
from stream_ws.recordings.options import LogOptions
from stream_ws.recordings.source import Text

_USUAL_MARKS = {",": ".", ";": ",", "\t": ".", "|": "."}  # delimiter -> the decimal mark that goes with it
_TITLE_LINES = 100


class _Header(NamedTuple):
    line: int
    delimiter: str
    width: int
    columns: Columns


def csv_entries(text: Text, options: LogOptions) -> Iterator[Entry]:
    header = _find_header(text.head.split("\n")[:_TITLE_LINES], options)
    reader = CellReader(_rows(text.stream, header), options, _USUAL_MARKS[header.delimiter])
    read = reader.stays if header.columns.is_stay_table else reader.events
    return read(_rows(text.stream, header))


def _find_header(lines: list[str], options: LogOptions) -> _Header:
    widest: list[str] = []
    for number, line in enumerate(lines, 1):
        for delimiter in _USUAL_MARKS:
            with suppress(csv.Error):
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                if columns := match_columns(cells, options.columns):
                    return _Header(number, delimiter, len(cells), columns)
                widest = max(widest, cells, key=lambda row: sum(bool(plain(cell)) for cell in row))
    raise missing_columns(widest, options.columns)


def _rows(stream: TextIO, header: _Header) -> Iterator[Cells | BadRow]:
    stream.seek(0)
    lines = islice(iter(stream.readline, ""), header.line, None)
    reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True)
    while True:
        line = header.line + reader.line_num + 1
        try:
            cells = [cell.strip().strip("\x1a") for cell in next(reader)]
        except StopIteration:
            return
        except csv.Error as error:
            yield BadRow(line, f"not valid CSV up to line {header.line + reader.line_num}: {error}")
            continue
        if any(cells):
            yield _by_field(cells, line, header.line + reader.line_num, header)


def _by_field(cells: list[str], line: int, last_line: int, header: _Header) -> Cells | BadRow:
    if any(cells[header.width :]):
        return BadRow(line, f"the row has {len(cells)} cells and the header {header.width}")
    cells += [""] * (header.width - len(cells))
    fields = {field: cells[position] for field, position in header.columns.positions.items()}
    used = "".join(fields.values())
    if UNDECODED.search(used):
        return BadRow(line, "the row is not in the file's encoding; see --encoding")
    if last_line > line and any(_swallows_rows(cell, header) for cell in cells):
        return BadRow(line, f"a quote is not closed, and takes in everything up to line {last_line}")
    return Cells(line, fields)


def _swallows_rows(cell: str, header: _Header) -> bool:
    """A cell may have several lines, but not lines that look like rows."""
    return any(part.count(header.delimiter) >= header.width - 1 for part in cell.split("\n")[1:])
