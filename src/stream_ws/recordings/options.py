"""What a log cannot always say for itself."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from stream_ws.processing.times import SECOND


class DateOrder(StrEnum):
    DMY = "dmy"
    MDY = "mdy"
    YMD = "ymd"


class DecimalMark(StrEnum):
    POINT = "point"
    COMMA = "comma"


@dataclass(frozen=True)
class LogOptions:
    slot_length: int = SECOND
    columns: Mapping[str, str] = field(default_factory=dict)  # our name for a column -> its header in the file
    encoding: str | None = None
    date_order: DateOrder | None = None
    decimal_mark: DecimalMark | None = None
    notify: Callable[[str], None] = lambda note: None  # hears of guesses that a user may want to overrule
