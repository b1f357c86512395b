"""A foreign record as events. Whatever comes in, each item of it ends as an event, as skipped or as a refusal.

Events come out as a producer would write them, with durations and times not yet turned into slots.
"""

from collections.abc import Callable
from functools import cache

from stream_ws.processing.events import WireEvent, decode_wire, encode
from stream_ws.processing.mapping.envelopes import ForeignRecord, Opened, open_record
from stream_ws.processing.mapping.event_times import EventTimes
from stream_ws.processing.mapping.event_types import Skipped, event_type
from stream_ws.processing.mapping.fields import Instant, RecordFields
from stream_ws.processing.mapping.framing import is_framed
from stream_ws.processing.mapping.rules import CLIENT_TYPES, POOL_SETTINGS, Rules
from stream_ws.processing.mapping.values import as_duration, means_no_time
from stream_ws.processing.times import NUMBER, SECOND
from stream_ws.scheduling.limits import brief
from stream_ws.scheduling.refusals import Refusal

NO_WINDOW = "an arrival needs a window"
_MOST_DIGITS = 20

Translation = WireEvent | Skipped | Refusal


class Translator:
    """`notify` hears each guess once.

    With `keys_are_pools`, the key of one of our own events names its pool, as on the events topic. That is right for a
    dump, and wrong for somebody else's topic, where a key is more often a device.
    """

    def __init__(self, rules: Rules, notify: Callable[[str], None], keys_are_pools: bool = False) -> None:
        self._rules = rules
        self._notify = cache(notify)
        self._times = EventTimes(rules, self._notify)
        self._keys_are_pools = keys_are_pools and not rules.is_foreign

    def translate(self, record: ForeignRecord) -> list[Translation]:
        """One result, or one for each event of a batch."""
        try:
            items = open_record(record, self._rules)
        except Refusal as refusal:
            return [refusal]
        return [self._translate_item(item) for item in items]

    def _translate_item(self, item: Opened) -> Translation:
        try:
            return self._event(item)
        except Refusal as refusal:
            return refusal
        except RecursionError:
            return Refusal("the record is nested too deeply")

    def _event(self, item: Opened) -> WireEvent | Skipped:
        fields = RecordFields(item, self._rules, self._notify)
        stated_time: object
        if self._is_own_format(item):
            wire = decode_wire(item.record.value)  # This is as strict as a worker, so that `replay` and `run` agree.
            stated_time = None if isinstance(wire.time, str) and means_no_time(wire.time) else wire.time
        else:
            kind = event_type(item, fields, self._rules, self._notify)
            if isinstance(kind, Skipped):
                return kind
            wire = self._from_fields(kind, item, fields)
            stated_time = self._times.stated(kind, item, fields)
        if wire.slot is None:
            wire.time = self._times.time(stated_time, item, fields)
        if wire.pool is None:
            wire.pool = self._rules.pool or self._pool_in_key(wire, item, fields)
        if wire.type == "arrival":
            wire.window = self._window(wire.window)
        return wire

    def _is_own_format(self, item: Opened) -> bool:
        if self._rules.columns or self._rules.types or item.envelopes or not isinstance(item.body, dict):
            return False
        return "type" in item.body and not is_framed(item.record.value or b"") and not item.is_in_batch

    def _from_fields(self, kind: str, item: Opened, fields: RecordFields) -> WireEvent:
        names = ["pool", "slot"]
        if kind in CLIENT_TYPES:
            names += ["client", "stay"]
        if kind == "arrival":
            names += ["window", "lease"]
        found: dict[str, object] = {"type": kind}
        for name in names:
            value = fields.get(name)
            if value is not None:
                found[name] = _as_field(name, value)
            elif name == "client":
                raise Refusal(f"the record has no {brief(self._path_of('client'))} to name its client")
            elif name in ("pool", "stay"):
                fields.notice_missing(name)
        if found.get("window") == 0 and self._rules.window:  # MQTT and Protobuf both write 0 for "none".
            del found["window"]
        if kind == "configure" and isinstance(item.body, dict):  # Here null has a meaning of its own.
            found |= {name: item.body[name] for name in ("lease", *POOL_SETTINGS) if name in item.body}
        try:
            return decode_wire(encode(found))
        except (TypeError, UnicodeError):
            raise Refusal("a field of the event is not UTF-8 text or a number") from None

    def _pool_in_key(self, wire: WireEvent, item: Opened, fields: RecordFields) -> str | None:
        columns = self._rules.columns
        if not item.record.key or "pool" in columns or "@key" in columns.get("client", ""):
            return None
        if self._keys_are_pools:
            key = fields.key()
            if key is None:
                return None
            if str(key) != str(wire.client):
                return str(key)
        self._notify(
            "records that name no pool go to the pool 'default', whatever their keys; "
            "--columns pool=@key takes the pool from the key, and --pool names another"
        )
        return None

    def _window(self, stated: float | str | None) -> float | str:
        rules = self._rules
        if stated is None and rules.window is None:
            path = brief(self._path_of("window"))
            raise Refusal(f"{NO_WINDOW}, and the record has no {path}; --window gives one")
        if stated is None:
            return _number_or_text(rules.window or "")
        if not NUMBER.fullmatch(str(stated)):
            return stated
        if rules.window_unit:
            return f"{stated}{rules.window_unit}"
        if "window" in rules.columns and (rules.slot_length != SECOND or not rules.slot_is_known):
            self._notify("a window that is a bare number counts slots; if it counts seconds, give --window-unit s")
        return stated

    def _path_of(self, field: str) -> str:
        return self._rules.columns.get(field, field)


def _as_field(name: str, value: object) -> object:
    """Other systems put their numbers in quotes, and give their pools numbers for names."""
    if isinstance(value, Instant):
        return value.nanoseconds
    if name == "pool" and type(value) is int:
        return str(value)
    if name in ("slot", "window", "lease") and isinstance(value, str):
        return _number_or_text(as_duration(value.strip()))
    return value


def _number_or_text(text: str) -> int | str:
    return int(text) if text.isascii() and text.isdigit() and len(text) < _MOST_DIGITS else text
