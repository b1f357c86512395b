"""Where in an opened record each field of an event is found."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from stream_ws.processing.mapping.envelopes import Opened, decode
from stream_ws.processing.mapping.framing import is_framed
from stream_ws.processing.mapping.keys import JSON_KEY_WARNING, looks_like_json, plain_key
from stream_ws.processing.mapping.paths import value_at
from stream_ws.processing.mapping.rules import Rules
from stream_ws.processing.mapping.values import means_no_time, means_none
from stream_ws.processing.times import MILLISECOND
from stream_ws.scheduling.limits import brief
from stream_ws.scheduling.refusals import Refusal

_TIME_FIELDS = ("time", "arrival", "departure")
_FIELDS_THAT_MAY_BE_NULL = ("window", "slot", "stay")  # A client or a pool may really be called "none".


class Instant(NamedTuple):
    """A time whose unit is known, so that `--time-unit` does not apply to it."""

    nanoseconds: int


class RecordFields:
    def __init__(self, item: Opened, rules: Rules, notify: Callable[[str], None]) -> None:
        self._item = item
        self._rules = rules
        self._notify = notify

    def get(self, field: str) -> object:
        """None if the record has no such field, or says "none" there."""
        if field in self._rules.columns:
            return next(self.candidates(field), None)
        value = value_at(self._item.body, field)
        return None if _is_none(field, value) else value

    def text(self, field: str) -> str:
        """The field as a table's cell would hold it."""
        value = self.get(field)
        if isinstance(value, dict | list | Instant):
            raise Refusal(f"{field} must be text or a number, not {brief(value)}")
        text = "" if value is None else str(value).strip()
        try:
            text.encode()
        except UnicodeError:
            raise Refusal(f"{field} is not UTF-8") from None
        return text

    def candidates(self, field: str) -> Iterator[object]:
        """The field's values, the best first. `--columns` may give several paths, as in `ended_at|started_at`."""
        for path in self._rules.columns.get(field, "").split("|"):
            values = self._at(path.strip()) if path else [value_at(self._item.body, field)]
            for value in values:
                if not _is_none(field, value):
                    yield value

    def notice_missing(self, field: str) -> None:
        """A path with a slip in it leads nowhere, and that must not pass for a field that is merely absent."""
        if field in self._rules.columns:
            self._notify(f"some records have no {brief(self._rules.columns[field])}, and are read without a {field}")

    def describes_stay(self) -> bool:
        """Whether the record is a row of a session table, with a time of arrival in place of a type."""
        columns = self._rules.columns
        if "type" in columns:
            return False
        if "arrival" in columns or "departure" in columns:
            return True
        return self.get("type") is None and self.get("arrival") is not None

    def end_of_stay(self) -> object:
        """None while the stay goes on."""
        departure = self.get("departure")
        return None if departure in (0, -1, "0") else departure

    def key(self) -> object:
        key = self._item.record.key
        if key and is_framed(key) and self._rules.decode_framed:
            return _only_value(self._rules.decode_framed(key))
        key = plain_key(key, self._rules.key_format)
        if looks_like_json(key):
            self._notify(JSON_KEY_WARNING)
        try:
            return key.decode() if key else None
        except UnicodeDecodeError:
            raise Refusal("the record's key is not UTF-8") from None

    def envelope_time(self) -> Instant | str | None:
        """A CloudEvent gives its time as text, and Debezium in milliseconds."""
        time = self._item.time
        if isinstance(time, str):
            return None if means_no_time(time) else time
        return Instant(time * MILLISECOND) if isinstance(time, int) and time > 0 else None

    def timestamp(self) -> Instant | None:
        """Producers that have no time to give write a timestamp of 0 or -1."""
        timestamp = self._item.record.timestamp or 0
        return Instant(timestamp * MILLISECOND) if timestamp > 0 else None

    def _at(self, path: str) -> Iterator[object]:
        item = self._item
        name, _, rest = path.partition(".")
        if path == "@key":
            yield self.key()
        elif name == "@key" and item.record.key:
            key = decode(item.record.key, self._rules)
            yield value_at(key, rest)
            yield value_at(key, f"payload.{rest}")  # in Kafka Connect's envelope
        elif name == "@header":
            yield item.record.headers.get(rest)
        elif path == "@value":
            yield item.body
        elif path == "@timestamp":
            yield self.timestamp()
            if isinstance(item.body, dict):
                yield item.body.get(path)  # Logstash has a field of this name.
        else:
            # A user may count the path from the body or from any envelope: both `id` and `payload.id` work.
            for document in (item.body, *item.envelopes):
                yield value_at(document, path)


def _is_none(field: str, value: object) -> bool:
    if not isinstance(value, str):
        return value is None
    if field in _TIME_FIELDS:
        return means_no_time(value)
    return means_none(value) if field in _FIELDS_THAT_MAY_BE_NULL else not value


def _only_value(key: object) -> object:
    """The key of a database row is a record, usually of one column."""
    return next(iter(key.values())) if isinstance(key, dict) and len(key) == 1 else key
