"""Durations and instants, as whole nanoseconds, so that rounding to slots is exact."""

import re
from datetime import UTC, datetime
from decimal import Decimal
from functools import lru_cache
from typing import TypeGuard

from stream_ws.scheduling.limits import brief
from stream_ws.scheduling.refusals import Refusal

MILLISECOND = 10**6
SECOND = 10**9
DAY = 86_400 * SECOND
SHORTEST_SLOT = 1000

_UNITS = {
    "ns": 1,
    "us": 1000,
    "µs": 1000,
    **dict.fromkeys(("ms", "millisecond", "milliseconds"), MILLISECOND),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), SECOND),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60 * SECOND),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600 * SECOND),
    **dict.fromkeys(("d", "day", "days"), DAY),
}
NUMBER = re.compile(r"[0-9]{1,24}(?:\.[0-9]{1,24})?")
_PART = re.compile(rf"({NUMBER.pattern}) *([a-zµ]+) *")
_DURATION = re.compile(rf"(?:{_PART.pattern})+")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_EPOCH_WITHOUT_ZONE = _EPOCH.replace(tzinfo=None)
UNIX_SECONDS_LIMIT = 10**11  # As seconds this is the year 5138, and as milliseconds it is 1973.


@lru_cache(maxsize=1024)
def parse_duration(text: str) -> int:
    """The length of "250ms", "1.5s" or "1h30m"."""
    spelling = text.strip().lower()
    parts = _PART.findall(spelling) if len(spelling) <= 100 and _DURATION.fullmatch(spelling) else []
    if parts and all(unit in _UNITS for _, unit in parts):
        return sum(int(Decimal(amount) * _UNITS[unit]) for amount, unit in parts)
    raise Refusal(f"{brief(text)} is not a duration such as 250ms, 30s, 5m, 2h or 1d")


def is_duration(value: object) -> TypeGuard[str]:
    try:
        return isinstance(value, str) and parse_duration(value) >= 0
    except Refusal:
        return False


def format_duration(length: int) -> str:
    unit = next(unit for unit in ("d", "h", "m", "s", "ms", "us", "ns") if length % _UNITS[unit] == 0)
    return f"{length // _UNITS[unit]}{unit}" if length else "0s"


def since_epoch(moment: datetime) -> int:
    """A moment without a zone is taken as UTC, so that every machine agrees."""
    elapsed = moment - (_EPOCH if moment.tzinfo else _EPOCH_WITHOUT_ZONE)
    return elapsed.days * DAY + elapsed.seconds * SECOND + elapsed.microseconds * 1000


def unit_by_size(number: int | Decimal) -> int:
    """The unit of a Unix time, in nanoseconds: the longest in which the time is before the year 5138."""
    if number < UNIX_SECONDS_LIMIT:
        return SECOND
    if number < UNIX_SECONDS_LIMIT * 1000:
        return MILLISECOND
    return 1000 if number < UNIX_SECONDS_LIMIT * 10**6 else 1


def parse_instant(value: float | str) -> int:
    """The Unix time of an ISO 8601 text, or of a finite number in the unit that its size suggests."""
    if isinstance(value, str) and not NUMBER.fullmatch(value):
        try:
            return since_epoch(datetime.fromisoformat(value))
        except (ValueError, OverflowError):
            raise Refusal(f"time {brief(value)} is not ISO 8601, nor a Unix time") from None
    number = value if isinstance(value, int) else Decimal(str(value))
    return int(number * unit_by_size(number))
