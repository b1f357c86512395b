"""What a log cannot always say for itself."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

from stream_ws.processing.mapping.rules import Rules


class DateOrder(StrEnum):
    DMY = "dmy"
    MDY = "mdy"
    YMD = "ymd"


class DecimalMark(StrEnum):
    POINT = "point"
    COMMA = "comma"


@dataclass(frozen=True)
class LogOptions(Rules):
    """The rules that hold for any record, and those that only a file needs."""

    encoding: str | None = None
    date_order: DateOrder | None = None
    decimal_mark: DecimalMark | None = None
    notify: Callable[[str], None] = lambda note: None  # hears of guesses that a user may want to overrule
