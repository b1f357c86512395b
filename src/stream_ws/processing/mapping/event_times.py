"""When a record's event happened: by its own field, or else by its envelope, or else by the record's timestamp."""

import re
from collections.abc import Callable
from decimal import Decimal

from stream_ws.processing.mapping.envelopes import Opened
from stream_ws.processing.mapping.fields import Instant, RecordFields
from stream_ws.processing.mapping.paths import leaves
from stream_ws.processing.mapping.rules import Rules
from stream_ws.processing.mapping.survey import likeliest
from stream_ws.processing.mapping.values import BareTimes, as_time
from stream_ws.processing.times import NUMBER
from stream_ws.scheduling.limits import brief
from stream_ws.scheduling.refusals import Refusal

# Go and BigQuery end a time with "UTC", and Mosquitto puts a "Z" before the offset.
_NEEDLESS_ZONE = re.compile(r" (?:UTC|GMT)$|Z(?=[+-][0-9])")
_RECORDS_SEARCHED = 20  # for a field that looks like a time and is not read

WireTime = int | float | str


class EventTimes:
    def __init__(self, rules: Rules, notify: Callable[[str], None]) -> None:
        self._rules = rules
        self._notify = notify
        self._bare_times = BareTimes(rules.time_unit, notify)
        self._records_searched = 0

    def stated(self, event_type: str, item: Opened, fields: RecordFields) -> object:
        """The value of the field that holds this event's time, or None."""
        if "time" in self._rules.columns or not fields.describes_stay():
            return fields.get("time")
        if event_type == "departure":
            return fields.end_of_stay()
        return None if item.change == "u" else fields.get("arrival")  # An update happens later than the arrival.

    def time(self, stated: object, item: Opened, fields: RecordFields) -> WireTime | None:
        """The event's `time`, in a spelling that a worker reads."""
        if stated is not None:
            return self._spelled(stated)
        fields.notice_missing("time")
        if "time" not in self._rules.columns and item.time is None:
            self._notice_unread_time(item)
        fallback = fields.envelope_time() or fields.timestamp()
        return self._spelled(fallback) if fallback else None

    def _spelled(self, value: object) -> WireTime:
        if isinstance(value, Instant):
            return as_time(value.nanoseconds)
        if isinstance(value, dict) and "seconds" in value:  # Protobuf's Timestamp, as some tools print it
            value = f"{value['seconds']}.{value.get('nanos', 0)!s:0>9}"
        if isinstance(value, str) and not NUMBER.fullmatch(value):
            return _NEEDLESS_ZONE.sub("", value.strip())
        if isinstance(value, bool) or not isinstance(value, WireTime) or not Decimal(value).is_finite():
            raise Refusal(f"time must be text or a number, not {brief(value)}")
        number = value if isinstance(value, int) else Decimal(str(value))
        if number < 0:
            raise Refusal(f"time {brief(value)} is before 1970")
        instant = self._bare_times.instant(number)
        return value if self._rules.time_unit is None else as_time(instant)  # A worker goes by the size too.

    def _notice_unread_time(self, item: Opened) -> None:
        if self._records_searched >= _RECORDS_SEARCHED:
            return
        self._records_searched += 1
        path = likeliest("time", [path for path, value in leaves(item.body) if value is not None and path != "time"])
        if path:
            self._notify(f"the field {brief(path)} is not read; if it is the time, give --columns time={path[:60]}")
