"""A foreign record as events. Whatever comes in, each item of it ends as an event, as skipped or as a refusal.

Events come out as a producer would write them, with durations and times not yet turned into slots.
"""

import re
from collections.abc import Callable
from decimal import Decimal
from functools import cache
from typing import NamedTuple

import msgspec

from stream_ws.processing.events import WireEvent, decode_wire
from stream_ws.processing.mapping.envelopes import ForeignRecord, Opened, open_record
from stream_ws.processing.mapping.fields import Instant, RecordFields
from stream_ws.processing.mapping.paths import leaves
from stream_ws.processing.mapping.rules import CLIENT_TYPES, POOL_SETTINGS, TOMBSTONE, Rules
from stream_ws.processing.mapping.survey import likeliest
from stream_ws.processing.mapping.values import BareTimes, as_duration, as_time, means_no_time
from stream_ws.processing.times import NUMBER, SECOND
from stream_ws.scheduling.limits import brief
from stream_ws.scheduling.refusals import Refusal

_CHANGES = {"c": "arrival", "r": "arrival", "u": "arrival", "d": "departure"}
# Go and BigQuery end a time with "UTC", and Mosquitto puts a "Z" before the offset.
_NEEDLESS_ZONE = re.compile(r" (?:UTC|GMT)$|Z(?=[+-][0-9])")
_RECORDS_SEARCHED = 20  # for a field that looks like a time and is not read


class Skipped(NamedTuple):
    """A record that is about something else than an arrival or a departure."""

    word: str


Translation = WireEvent | Skipped | Refusal


class Translator:
    """`notify` hears each guess once. With `keys_are_pools`, our own events are read as on the events topic."""

    def __init__(self, rules: Rules, notify: Callable[[str], None], keys_are_pools: bool = False) -> None:
        self._rules = rules
        self._notify = cache(notify)
        self._bare_times = BareTimes(rules.time_unit, self._notify)
        self._keys_are_pools = keys_are_pools
        self._renames_nothing = not (rules.columns or rules.types)
        self._searched_for_time = 0

    def translate(self, record: ForeignRecord) -> list[Translation]:
        try:
            return [self._try(item) for item in open_record(record, self._rules)]
        except Refusal as refusal:
            return [refusal]

    def _try(self, item: Opened) -> Translation:
        try:
            return self._translate(item)
        except Refusal as refusal:
            return refusal
        except RecursionError:
            return Refusal("the record is nested too deeply")

    def _translate(self, item: Opened) -> WireEvent | Skipped:
        fields = RecordFields(item, self._rules, self._notify)
        if self._renames_nothing and not item.envelopes and item.body is not None and _is_bare_json(item.record):
            wire = decode_wire(item.record.value)  # as strict as a worker, so that `replay` and `run` agree
            if isinstance(wire.time, str) and means_no_time(wire.time):
                wire.time = None
            time: object = wire.time
        else:
            event_type = self._type(item, fields)
            if isinstance(event_type, Skipped):
                return event_type
            wire = self._event(event_type, item, fields)
            time = self._stated_time(event_type, item, fields)
        self._fill_in_time(wire, time, item, fields)
        self._fill_in_pool(wire, item, fields)
        if wire.type == "arrival":
            self._fill_in_window(wire)
        return wire

    def _type(self, item: Opened, fields: RecordFields) -> str | Skipped:
        rules = self._rules
        if item.body is None:
            if TOMBSTONE in rules.types:
                return rules.types[TOMBSTONE]
            if rules.is_foreign or item.envelopes:
                return Skipped(TOMBSTONE)
            raise Refusal("the record has no value (a tombstone)")
        if describes_stay(fields, rules):
            return self._type_of_stay(item, fields)
        words = [_word(value) for value in fields.candidates("type")]
        if "type" not in rules.columns:
            words += [_word(value) for value in (item.type, item.change) if value is not None]
        for word in words:
            event_type = rules.type_of(word)
            if event_type and item.change == "d" and word != "d" and event_type == "arrival":
                return Skipped("deleted row")  # The row's own word was acted on when it was written.
            if event_type:
                return event_type
        if item.change and not rules.types and rules.columns.get("type", "op").endswith("op"):
            self._notify("a row that is inserted or updated is read as an arrival, and a deleted one as a departure")
            return _CHANGES.get(item.change) or Skipped(item.change)
        if not words:
            raise Refusal(f"the record has no {brief(rules.columns.get('type', 'type'))} to give its type")
        if rules.types:
            return Skipped(words[0])
        raise Refusal(f"type must be arrival or departure, not {brief(words[0])}; --types maps other words")

    def _type_of_stay(self, item: Opened, fields: RecordFields) -> str | Skipped:
        """A row of a session table says how things stand now: the client is there unless the row has an end."""
        if item.change and item.change not in _CHANGES:
            return Skipped(item.change)
        if not self._has_ended(fields):
            return "departure" if item.change == "d" else "arrival"
        is_news = item.change in (None, "u")
        return "departure" if is_news else Skipped("finished stay")

    def _has_ended(self, fields: RecordFields) -> bool:
        return fields.get("departure") not in (None, 0, -1, "0")

    def _event(self, event_type: str, item: Opened, fields: RecordFields) -> WireEvent:
        names = ["pool", "slot"]
        if event_type in CLIENT_TYPES:
            names += ["client", "stay"]
        if event_type == "arrival":
            names += ["window", "lease"]
        values = {name: fields.get(name) for name in names}
        if event_type in CLIENT_TYPES and values["client"] is None:
            path = self._rules.columns.get("client", "client")
            raise Refusal(f"the record has no {brief(path)} to name its client")
        for name in ("pool", "stay"):
            if name in values and values[name] is None:
                self._notice_missing(name)
        found = {name: _as_field(name, value) for name, value in values.items() if value is not None}
        if event_type == "configure" and isinstance(item.body, dict):  # Here null has a meaning of its own.
            found |= {name: item.body[name] for name in ("lease", *POOL_SETTINGS) if name in item.body}
        try:
            return decode_wire(msgspec.json.encode({"type": event_type, **found}))
        except (TypeError, UnicodeError):
            raise Refusal("a field of the event is not UTF-8 text or a number") from None

    def _stated_time(self, event_type: str, item: Opened, fields: RecordFields) -> object:
        if "time" in self._rules.columns or not describes_stay(fields, self._rules):
            return fields.get("time")
        if event_type == "departure":
            return fields.get("departure") if self._has_ended(fields) else None
        return None if item.change == "u" else fields.get("arrival")  # An update happens later than the arrival.

    def _fill_in_time(self, wire: WireEvent, stated: object, item: Opened, fields: RecordFields) -> None:
        if wire.slot is not None:
            return
        if stated is not None:
            wire.time = self._time(stated)
            return
        self._notice_missing("time")
        fallback = fields.envelope_time() or fields.timestamp()
        if fallback:
            wire.time = self._time(fallback)
        if "time" not in self._rules.columns and item.time is None:
            self._notice_unread_time(item)

    def _time(self, value: object) -> int | float | str:
        if isinstance(value, Instant):
            return as_time(value.nanoseconds)
        if isinstance(value, dict) and "seconds" in value:  # Protobuf's Timestamp, as some tools print it
            value = f"{value['seconds']}.{value.get('nanos', 0)!s:0>9}"
        if isinstance(value, str) and not NUMBER.fullmatch(value):
            return _NEEDLESS_ZONE.sub("", value.strip())
        if isinstance(value, bool) or not isinstance(value, int | float | str):
            raise Refusal(f"time must be text or a number, not {brief(value)}")
        number = value if isinstance(value, int) else Decimal(str(value))
        if isinstance(number, Decimal) and not number.is_finite():
            raise Refusal(f"time must be text or a number, not {brief(value)}")
        if number < 0:
            raise Refusal(f"time {brief(value)} is before 1970")
        instant = self._bare_times.instant(number)
        return value if self._rules.time_unit is None else as_time(instant)

    def _fill_in_pool(self, wire: WireEvent, item: Opened, fields: RecordFields) -> None:
        rules = self._rules
        if wire.pool is None:
            wire.pool = rules.pool
        if wire.pool is not None or "pool" in rules.columns or "@key" in rules.columns.get("client", ""):
            return
        if not item.record.key:
            return
        if self._keys_are_pools and not rules.is_foreign:
            key = fields.key()
            if key is None or str(key) != str(wire.client):
                wire.pool = None if key is None else str(key)
                return
        self._notify(
            "records that name no pool go to the pool 'default', whatever their keys; "
            "--columns pool=@key takes the pool from the key, and --pool names another"
        )

    def _fill_in_window(self, wire: WireEvent) -> None:
        rules = self._rules
        if wire.window is None and rules.window is None:
            path = rules.columns.get("window", "window")
            raise Refusal(f"an arrival needs a window, and the record has no {brief(path)}; --window gives one")
        if wire.window is None:
            wire.window = _number_or_text(rules.window or "")
            return
        wire.window = rules.with_window_unit(wire.window)
        is_bare = NUMBER.fullmatch(str(wire.window))
        if is_bare and "window" in rules.columns and (rules.slot_length != SECOND or not rules.slot_is_known):
            self._notify("a window that is a bare number counts slots; if it counts seconds, give --window-unit s")

    def _notice_missing(self, field: str) -> None:
        if field in self._rules.columns:
            self._notify(f"some records have no {brief(self._rules.columns[field])}, and are read without a {field}")

    def _notice_unread_time(self, item: Opened) -> None:
        if self._searched_for_time >= _RECORDS_SEARCHED:
            return
        self._searched_for_time += 1
        path = likeliest("time", [path for path, value in leaves(item.body) if value is not None and path != "time"])
        if path:
            self._notify(f"the field {brief(path)} is not read; if it is the time, give --columns time={path[:60]}")


def describes_stay(fields: RecordFields, rules: Rules) -> bool:
    """Whether the record is a row of a session table, with a time of arrival in place of a type."""
    if "type" in rules.columns:
        return False
    if rules.columns.keys() & {"arrival", "departure"}:
        return True
    return fields.get("arrival") is not None and fields.get("type") is None


def _is_bare_json(record: ForeignRecord) -> bool:
    return (record.value or b"").lstrip()[:1] != b"\0"


def _word(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)[:200]


def _as_field(name: str, value: object) -> object:
    """Other systems quote their numbers and number their names."""
    if isinstance(value, Instant):
        return value.nanoseconds
    if name == "pool" and type(value) is int:
        return str(value)
    if name in ("slot", "window", "lease") and isinstance(value, str):
        return _number_or_text(as_duration(value.strip()))
    return value


def _number_or_text(text: str) -> int | str:
    return int(text) if text.isascii() and text.isdigit() and len(text) < 20 else text
