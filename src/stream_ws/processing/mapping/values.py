"""Values as other systems write them: their ways to say "none", their units of time and their durations."""

import re
from collections.abc import Callable
from datetime import date, timedelta
from decimal import Decimal
from enum import StrEnum

from stream_ws.processing.times import DAY, MILLISECOND, SECOND, UNIX_SECONDS_LIMIT, unit_by_size

_SPREADSHEET_NOTICE = (
    "times are read as seconds, but look like a spreadsheet's day numbers; if they are, give --time-unit excel"
)

_NONE_WORDS = frozenset({"", "null", "\\n", "(null)", "<null>", "[null]", "none", "nil", "undefined", "nat", "<na>"})
_NONE_TIMES = _NONE_WORDS | {"nan", "n/a", "na", "#n/a", "-", "infinity", "-infinity"}
# MySQL's zero date, the first day of Go and .NET, those of SQL Server and of spreadsheets, and the usual "for ever".
_NONE_DATES = ("0000-00-00", "0001-01-01", "1753-01-01", "1899-12-30", "1900-01-01", "9999-12-31")
_NONE_LOCAL_DATE = re.compile(r"0?[01][/.]0?[01][/.]000[01]\b|12/31/9999|31[/.]12[/.]9999")
_ISO_DURATION = re.compile(r"P(?:([0-9]+)D)?(?:T(?:([0-9]+)H)?(?:([0-9]+)M)?(?:([0-9.]+)S)?)?")
_SQL_INTERVAL = re.compile(r"(?:([0-9]+) days?,? )?([0-9]+):([0-5][0-9]):([0-5][0-9](?:\.[0-9]+)?)")
_SPREADSHEET_EPOCH = 25_569  # the day number of 1970-01-01
_LIKELY_DAY_NUMBERS = (32_874, 54_789)  # 1990 to 2050


class TimeUnit(StrEnum):
    SECONDS = "s"
    MILLISECONDS = "ms"
    MICROSECONDS = "us"
    NANOSECONDS = "ns"
    EXCEL = "excel"


_LENGTHS = {
    TimeUnit.SECONDS: SECOND,
    TimeUnit.MILLISECONDS: MILLISECOND,
    TimeUnit.MICROSECONDS: 1000,
    TimeUnit.NANOSECONDS: 1,
    TimeUnit.EXCEL: DAY,
}
_UNIT_NAMES = {MILLISECOND: "milliseconds", 1000: "microseconds", 1: "nanoseconds"}


def means_none(text: str) -> bool:
    return text.lower() in _NONE_WORDS


def means_no_time(text: str) -> bool:
    if text.startswith("20") or text.isdigit():  # Nearly every time is one or the other, and this is quick to see.
        return False
    return text.lower() in _NONE_TIMES or text.startswith(_NONE_DATES) or bool(_NONE_LOCAL_DATE.match(text))


class BareTimes:
    """Reads the times of one log or topic that are bare numbers, and says what it guesses about their unit."""

    def __init__(self, unit: TimeUnit | None, notify: Callable[[str], None]) -> None:
        self._unit = unit
        self._notify = notify
        self._is_first = True

    def instant(self, number: int | Decimal) -> int:
        """Unix nanoseconds. The number's size decides if no unit was given, or if that one would pass the year 5138."""
        unit = self._unit
        if unit is None and number < UNIX_SECONDS_LIMIT and not self._is_first:  # the usual case, decided at once
            return int(number * SECOND)
        if unit is not None and number * _LENGTHS[unit] < UNIX_SECONDS_LIMIT * SECOND:
            return _instant_of_day_number(Decimal(number)) if unit is TimeUnit.EXCEL else int(number * _LENGTHS[unit])
        if self._is_first and _LIKELY_DAY_NUMBERS[0] <= number < _LIKELY_DAY_NUMBERS[1]:
            self._notify(_SPREADSHEET_NOTICE)
        self._is_first = False
        length = unit_by_size(number)
        if length != SECOND:
            self._notify(f"by their size, times are read as Unix {_UNIT_NAMES[length]}; --time-unit names another unit")
        return int(number * length)


def _instant_of_day_number(days: Decimal) -> int:
    """A spreadsheet rounds the fraction of a day, so 12:10:00 may be saved as a hair before it. Round it back."""
    last_digit = Decimal(1).scaleb(int(days.as_tuple().exponent))
    tolerance = max(last_digit * DAY, Decimal(MILLISECOND))
    if days >= _SPREADSHEET_EPOCH:  # A smaller number is a time of day, or a time since some start.
        days -= _SPREADSHEET_EPOCH
    exact = days * DAY
    whole_seconds = round(exact / SECOND) * SECOND
    return whole_seconds if abs(exact - whole_seconds) < tolerance else round(exact / MILLISECOND) * MILLISECOND


def as_time(instant: int) -> int | str:
    """Unix nanoseconds as the `time` of an event, with no digit lost."""
    seconds, fraction = divmod(instant, SECOND)
    if seconds >= UNIX_SECONDS_LIMIT:
        return instant
    return f"{seconds}.{fraction:09d}".rstrip("0") if fraction else seconds


def as_duration(text: str) -> str:
    """An ISO 8601 duration (`PT30S`) or an SQL interval (`00:00:30`) as events spell it. Other text is unchanged."""
    match = _ISO_DURATION.fullmatch(text) or _SQL_INTERVAL.fullmatch(text)
    if not match:
        return text
    return "".join(amount + unit for amount, unit in zip(match.groups(), "dhms", strict=True) if amount) or text


def as_json_value(value: object) -> object:
    """What an Avro logical type decodes to, as the text or number that JSON would hold."""
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, timedelta):
        return f"{value.total_seconds():f}s"
    if isinstance(value, bytes):
        return value.decode(errors="surrogateescape")
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return int(value)
    if value is None or isinstance(value, str | int | float | dict | list):
        return value
    return str(value)
