"""Event logs and stay tables in CSV, or as a database's shell prints them.

The header row is found below any title, and also tells the delimiter.
"""

import csv
import re
from collections import deque
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple, TextIO

from stream_ws.processing.mapping.rules import plain
from stream_ws.processing.mapping.survey import Survey
from stream_ws.recordings.cells import CellReader, Cells
from stream_ws.recordings.columns import Columns, column_notices, match_columns, missing_columns
from stream_ws.recordings.encoding import UNDECODED
from stream_ws.recordings.entries import BadRow, Parsed
from stream_ws.recordings.options import LogOptions
from stream_ws.recordings.source import Text

_USUAL_MARKS = {",": ".", ";": ",", "\t": ".", "|": "."}  # delimiter -> the decimal mark that goes with it
_TITLE_LINES = 100
_SURVEYED_LINES = 1000
# The rules and the footers that psql, mysql and sqlcmd print around their rows.
_DECORATION = re.compile(
    r"[-+=: ]*--[-+=: ]*|\([0-9]+ rows?( affected)?\)|[0-9]+ rows? in set\b.*|Time: [0-9.,]+ ms.*|\\\.", re.ASCII
)


class _Line(NamedTuple):
    """A line near the top of the file, split by one of the possible delimiters."""

    number: int
    delimiter: str
    cells: list[str]


class Header(NamedTuple):
    line: int  # 0 if the table has no header row
    delimiter: str
    names: list[str]
    columns: Columns


def parse_csv(text: Text, options: LogOptions) -> Parsed:
    header = find_header(text.head, options) or _numbered_columns(text.head, options)
    if header is None:
        raise missing_columns(_survey(text.head, _widest_line(text.head), options), text.path)
    for notice in column_notices(header.names, header.columns, options):
        options.notify(notice)
    usual_mark = _USUAL_MARKS[header.delimiter]
    if header.columns.is_stay_table:
        table = deque(_rows(text.stream, header))
        used_up = (table.popleft() for _ in range(len(table)))  # Each row is freed once it has become a stay.
        rows = CellReader(table, options, usual_mark).stays(used_up, header.columns.is_timetable)
    else:  # An event log is read twice, so that it need never be in memory as a whole.
        rows = CellReader(_rows(text.stream, header), options, usual_mark).events(_rows(text.stream, header))
    return Parsed(rows, partial(_survey, text.head, _Line(header.line, header.delimiter, header.names), options))


def find_header(head: str, options: LogOptions) -> Header | None:
    for line in _top_lines(head):
        columns = match_columns(line.cells, options.columns, options.window is not None)
        if columns:
            return Header(line.number, line.delimiter, [cell.strip() for cell in line.cells], columns)
    return None


def _numbered_columns(head: str, options: LogOptions) -> Header | None:
    """A table without a header row, whose columns `--columns` names by their numbers."""
    widest = _widest_line(head)
    numbers = [str(number) for number in range(1, len(widest.cells) + 1)]
    columns = match_columns(numbers, options.columns, options.window is not None)
    return Header(0, widest.delimiter, numbers, columns) if columns else None


def _top_lines(head: str) -> Iterator[_Line]:
    for number, line in enumerate(head.split("\n")[:_TITLE_LINES], 1):
        for delimiter in _USUAL_MARKS:
            yield _Line(number, delimiter, _split(line, delimiter))


def _widest_line(head: str) -> _Line:
    """The first of the lines with the most cells, which is the header if there is one."""
    return max(_top_lines(head), key=lambda line: sum(bool(plain(cell)) for cell in line.cells))


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _survey(head: str, header: _Line, options: LogOptions) -> Survey:
    survey = Survey(options, "headers")
    names = [cell.strip() for cell in header.cells]
    survey.add((name, None) for name in names)
    for line in head.split("\n")[header.number : _SURVEYED_LINES]:
        cells = [cell.strip() for cell in _split(line, header.delimiter)]
        if not _is_decoration(cells):
            survey.add(zip(names, cells, strict=False))
    return survey


def _rows(stream: TextIO, header: Header) -> Iterator[Cells | BadRow]:
    stream.seek(0)
    lines = islice(iter(stream.readline, ""), header.line, None)
    reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True)
    while True:
        line = header.line + reader.line_num + 1
        try:
            cells = list(map(str.strip, next(reader)))
        except StopIteration:
            return
        except csv.Error as error:
            yield BadRow(line, f"not valid CSV up to line {header.line + reader.line_num}: {error}")
            continue
        if cells:
            cells[-1] = cells[-1].rstrip("\x1a")  # DOS ends a file with this character.
        is_header_again = header.line and cells == header.names  # as in exports that were joined
        if not (is_header_again or _is_decoration(cells)):
            yield _by_field(cells, line, header.line + reader.line_num, header)


def _is_decoration(cells: list[str]) -> bool:
    """An empty row counts too."""
    if cells and cells[-1].isalnum():  # Most rows end in a word or a number, which is quicker to see.
        return False
    return all(_DECORATION.fullmatch(cell) for cell in cells if cell)


def _by_field(cells: list[str], line: int, last_line: int, header: Header) -> Cells | BadRow:
    width = len(header.names)
    if len(cells) != width:
        if any(cells[width:]):
            return BadRow(line, f"the row has {len(cells)} cells and the header {width}")
        cells += [""] * (width - len(cells))
    fields = {field: cells[position] for field, position in header.columns.positions.items()}
    used = "".join(fields.values())
    if not used.isascii() and UNDECODED.search(used):
        return BadRow(line, "the row is not in the file's encoding; see --encoding")
    if last_line > line and any(_swallows_rows(cell, header) for cell in cells):
        return BadRow(line, f"a quote is not closed, and takes in everything up to line {last_line}")
    return Cells(line, fields)


def _swallows_rows(cell: str, header: Header) -> bool:
    """A cell may have several lines, but not lines that look like rows."""
    return any(part.count(header.delimiter) >= len(header.names) - 1 for part in cell.split("\n")[1:])
