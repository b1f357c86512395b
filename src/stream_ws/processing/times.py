"""Durations and instants, as whole nanoseconds, so that rounding to slots is exact."""

import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal

from stream_ws.scheduling.limits import Refusal, brief

MILLISECOND = 10**6
SECOND = 10**9
DAY = 86_400 * SECOND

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
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECONDS_FROM = 10**11  # as seconds this is the year 5138; as milliseconds, 1973


def parse_duration(text: str) -> int:
    """The length of "250ms", "1.5s" or "1h30m"."""
    rest, total = text.strip().lower(), 0
    while (part := _PART.match(rest)) and part[2] in _UNITS and len(rest) <= 100:
        total += int(Decimal(part[1]) * _UNITS[part[2]])
        if not (rest := rest[part.end() :]):
            return total
    raise Refusal(f"{brief(text)} is not a duration such as 250ms, 30s, 5m, 2h or 1d")


def format_duration(length: int) -> str:
    unit = next(unit for unit in ("d", "h", "m", "s", "ms", "us", "ns") if length % _UNITS[unit] == 0)
    return f"{length // _UNITS[unit]}{unit}" if length else "0s"


def since_epoch(moment: datetime) -> int:
    """A moment without a zone is taken as UTC, so that every machine agrees."""
    elapsed = (moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - _EPOCH
    return elapsed // timedelta(microseconds=1) * 1000


def parse_instant(value: float | str) -> int:
    """The Unix time of an ISO 8601 text, or of a finite number of Unix seconds or milliseconds."""
    if isinstance(value, str) and not NUMBER.fullmatch(value):
        try:
            return since_epoch(datetime.fromisoformat(value))
        except (ValueError, OverflowError):
            raise Refusal(f"time {brief(value)} is not ISO 8601, nor Unix seconds or milliseconds") from None
    number = value if isinstance(value, int) else Decimal(str(value))
    return int(number * (MILLISECOND if number >= _MILLISECONDS_FROM else SECOND))
