"""The lengths and moments in a table's cells, read in the notation that a first pass over the whole table reveals."""

import re
from collections.abc import Iterable
from decimal import Decimal

from stream_ws.processing.mapping.values import BareTimes, as_duration
from stream_ws.processing.times import SECOND, parse_duration
from stream_ws.recordings.dates import Dates, clock_time
from stream_ws.recordings.numbers import Numbers
from stream_ws.recordings.options import LogOptions
from stream_ws.scheduling.limits import brief
from stream_ws.scheduling.refusals import Refusal

_DECIMAL_COMMA = re.compile(r",(?![0-9]{3})")
_SHORTENED_TIME = re.compile(r"[0-9][.,][0-9]{1,7}[eE]\+?(?:09|9|1[0-9])")
_MOST_DIGITS = 20


class Notation:
    """`cells` are those that hold lengths or moments, each with its line. `usual_mark` goes with the delimiter."""

    def __init__(self, cells: Iterable[tuple[int, str]], options: LogOptions, usual_mark: str | None) -> None:
        self._notify = options.notify
        self._bare_times = BareTimes(options.time_unit, options.notify)
        self._numbers = Numbers(options.decimal_mark)
        self._dates = Dates(options.date_order)
        for line, cell in cells:
            self._numbers.observe(line, cell)
            self._dates.observe(line, cell)
        self._numbers.settle(usual_mark)
        self._dates.settle()

    def number(self, cell: str) -> int | Decimal | None:
        """None if the cell is no number at all."""
        if cell.isdigit() and cell.isascii() and len(cell) < _MOST_DIGITS:
            return int(cell)
        return self._numbers.parse(cell)

    def length(self, cell: str) -> int | None:
        """Nanoseconds of a number of seconds, of H:MM:SS or of a duration. None for anything else."""
        number = self.number(cell)
        if number is not None:
            return int(number * SECOND)
        time = clock_time(cell)
        if time is not None:
            return time
        try:
            return parse_duration(as_duration(_DECIMAL_COMMA.sub(".", cell)))
        except Refusal:
            return None

    def moment(self, field: str, cell: str) -> int:
        """Unix nanoseconds. A length counts from the start of 1970."""
        if not cell:
            raise Refusal(f"no {field}")
        if cell.isdigit() and cell.isascii() and len(cell) < _MOST_DIGITS:
            return self._bare_times.instant(int(cell))
        try:
            moment = self._moment(cell)
        except Refusal as refusal:
            raise Refusal(f"{field} {refusal}") from None
        if moment < 0:
            raise Refusal(f"{field} {brief(cell)} is before 1970")
        return moment

    def _moment(self, cell: str) -> int:
        number = self.number(cell)
        if number is None:
            length = self.length(cell)
            return self._dates.parse(cell) if length is None else length
        if isinstance(number, Decimal) and _SHORTENED_TIME.fullmatch(cell):
            self._notify("some times have an exponent and few digits; a spreadsheet may have rounded them off")
        return self._bare_times.instant(number)
