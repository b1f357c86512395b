"""Dates and times of day as people write them. Whether 03/04 is in March is settled once, by the whole file."""

import re
from contextlib import suppress
from datetime import datetime
from decimal import Decimal
from functools import lru_cache

from dateutil import parser

from stream_ws.errors import StreamWsError
from stream_ws.processing.times import SECOND, since_epoch
from stream_ws.recordings.options import DateOrder
from stream_ws.scheduling.limits import brief
from stream_ws.scheduling.refusals import Refusal

_CLOCK = re.compile(r"([0-9]{1,9}):([0-5][0-9])(?::([0-5][0-9](?:[.,][0-9]{1,9})?))?\s*(?:([ap])\.?m\.?)?", re.I)
_NUMERIC_DATE = re.compile(r"(?<![0-9:.])([0-9]{1,4})([/.-]) ?([0-9]{1,2})\2 ?([0-9]{1,4})(?![0-9:])")
_MONTH_NAME = re.compile(r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.I)
_NAMED_OFFSET = re.compile(r"(?:UTC|GMT) ?(?=[+-][0-9])")  # dateutil would read GMT+3 the POSIX way, as -03:00.


def clock_time(cell: str) -> int | None:
    """Nanoseconds since midnight of H:MM or H:MM:SS, which may be past 24:00. None for anything else."""
    match = _CLOCK.fullmatch(cell)
    if not match:
        return None
    hours = int(match[1])
    minutes = int(match[2])
    seconds = Decimal((match[3] or "0").replace(",", "."))
    am_or_pm = match[4]
    if am_or_pm:
        if not 1 <= hours <= 12:
            return None
        hours = hours % 12 + (12 if am_or_pm.lower() == "p" else 0)
    return int((hours * 3600 + minutes * 60 + seconds) * SECOND)


class Dates:
    """Show it every cell that may hold a date with `observe`, call `settle`, and then `parse`."""

    def __init__(self, chosen: DateOrder | None) -> None:
        self._order = chosen
        self._proven: dict[DateOrder, int] = {}  # For each order, the first line that can only have that one.
        self._doubt: tuple[int, str] | None = None  # The first line and cell that could have either.

    def observe(self, line: int, cell: str) -> None:
        match = _NUMERIC_DATE.search(cell)
        if not match or len(match[1]) > 2:  # A date that starts with its year is never in doubt.
            return
        first, second = int(match[1]), int(match[3])
        if 12 < first <= 31 and second <= 12:
            self._proven.setdefault(DateOrder.DMY, line)
        elif 12 < second <= 31 and first <= 12:
            self._proven.setdefault(DateOrder.MDY, line)
        elif first != second and max(first, second) <= 12 and match[2] != ".":  # With points, the day is first.
            self._doubt = self._doubt or (line, cell)

    def settle(self) -> None:
        if self._order:
            return
        remedy = "give --date-order dmy or --date-order mdy"
        if len(self._proven) > 1:
            day, month = self._proven[DateOrder.DMY], self._proven[DateOrder.MDY]
            raise StreamWsError(f"line {day} puts the day first and line {month} the month; {remedy}")
        if self._doubt and not self._proven:
            line, cell = self._doubt
            raise StreamWsError(
                f"line {line}: {brief(cell)} is ambiguous: it may have the day or the month first, and nothing else in "
                f"the file settles it; {remedy}"
            )
        self._order = next(iter(self._proven), DateOrder.DMY)

    def parse(self, cell: str) -> int:
        """Unix nanoseconds. A date without a zone is in UTC."""
        with suppress(ValueError, OverflowError):
            return since_epoch(datetime.fromisoformat(cell))
        with suppress(ValueError, ArithmeticError):
            if len(cell) < 100:
                return _parse_loosely(cell, self._order)
        raise Refusal(f"{brief(cell)} is not a time, or names its zone other than as UTC or an offset")


@lru_cache(maxsize=4096)
def _parse_loosely(cell: str, order: DateOrder | None) -> int:
    match = _NUMERIC_DATE.search(cell)
    if match:
        cell = f"{cell[: match.start()]}{_iso_date(match, order)}{cell[match.end() :]}"
    elif not _MONTH_NAME.search(cell):
        raise ValueError(cell)
    cell = _NAMED_OFFSET.sub("", cell)
    # dateutil takes what is missing from a default, so a whole date is one on which two defaults agree.
    one, other = (parser.parse(cell, default=datetime(2000 + n, n, n), tzinfos=_offset) for n in (1, 3))
    if one != other:
        raise ValueError(cell)
    return since_epoch(one)


def _iso_date(match: re.Match[str], order: DateOrder | None) -> str:
    first, second, third = int(match[1]), int(match[3]), int(match[4])
    if len(match[1]) > 2 or order is DateOrder.YMD:
        year, month, day = first, second, third
    else:
        year, month, day = (third, first, second) if order is DateOrder.MDY else (third, second, first)
    if year < 100:
        year += 2000 if year < 70 else 1900
    return datetime(year, month, day).date().isoformat()


def _offset(name: str | None, offset: int | None) -> int | None:
    if name and offset is None:  # A name such as IST or CST means several zones, so it is refused.
        raise ValueError(name)
    return offset
