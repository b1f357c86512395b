"""Taking a record out of the standard envelopes, which are told by their fields and may be nested."""

import base64
from collections.abc import Mapping
from typing import Any

import msgspec
from msgspec import Struct, field
from msgspec.structs import replace

from stream_ws.processing.mapping.framing import is_framed, schema_id, unframed
from stream_ws.processing.mapping.paths import embedded, parse_json, value_at, without_record_name
from stream_ws.processing.mapping.rules import Rules
from stream_ws.scheduling.refusals import Refusal

MAX_RECORD_BYTES = 4 * 2**20  # more than an event may have, since an envelope can carry a schema or a whole batch
_MAX_ENVELOPES = 8

Document = dict[str, Any]


class ForeignRecord(Struct, frozen=True):
    """A Kafka record, or a line of a file."""

    value: bytes | None
    key: bytes | None = None
    timestamp: int | None = None  # Unix milliseconds
    headers: Mapping[str, str] = field(default_factory=dict)


class Opened(Struct, frozen=True):
    """What a record holds, and what its envelopes said about it."""

    record: ForeignRecord
    body: Any = None  # a JSON value; None for a tombstone
    envelopes: tuple[Document, ...] = ()  # from the inside out
    type: object = None  # of a CloudEvent
    time: object = None  # of a CloudEvent, or of a change to a database
    change: str | None = None  # Debezium's `op`: c, r, u or d, for a row that was created, read, updated or deleted
    is_in_batch: bool = False

    def inside(self, body: object, **more: Any) -> "Opened":
        """The present body turned out to be an envelope, around `body`."""
        return replace(self, body=body, envelopes=(self.body, *self.envelopes), **more)


def open_record(record: ForeignRecord, rules: Rules) -> list[Opened]:
    """One item, or several if the record is a batch. Raises `Refusal`."""
    if len(record.value or b"") > MAX_RECORD_BYTES:
        raise Refusal(f"the record has {len(record.value or b'')} bytes; the limit is 4 MiB")
    try:
        return _open(_opened(record, rules), rules)
    except UnicodeError:
        raise Refusal("the record is not UTF-8") from None
    except RecursionError:
        raise Refusal("the record is nested too deeply") from None


def decode(data: bytes, rules: Rules) -> object:
    """The JSON value of a key or a value, with or without a schema registry's prefix."""
    if not is_framed(data):
        return parse_json(data)
    if rules.decode_framed:
        return rules.decode_framed(data)
    try:
        return parse_json(unframed(data))
    except Refusal:
        raise Refusal(
            f"the record has the prefix of schema {schema_id(data)} and is not JSON; "
            "for Avro or Protobuf, give --schema-registry"
        ) from None


def _opened(record: ForeignRecord, rules: Rules, envelopes: tuple[Document, ...] = ()) -> Opened:
    if record.value == b"":
        raise Refusal("the record is empty")
    body = None if record.value is None else _body(record.value, rules)
    # In CloudEvents' binary mode the attributes are headers.
    attributes = {name[3:]: value for name, value in record.headers.items() if name.startswith(("ce_", "ce-"))}
    if attributes:
        return Opened(record, body, (attributes, *envelopes), attributes.get("type"), attributes.get("time"))
    return Opened(record, body, envelopes)


def _body(value: bytes, rules: Rules) -> object:
    try:
        return decode(value, rules)
    except Refusal:
        if "@value" in rules.columns.values() and not is_framed(value):  # The value may be a bare word, like online.
            return value.decode()
        raise


def _open(item: Opened, rules: Rules) -> list[Opened]:
    while len(item.envelopes) < _MAX_ENVELOPES:
        if _is_batch(item.body, rules):
            return [
                inner for member in item.body for inner in _open(replace(item, body=member, is_in_batch=True), rules)
            ]
        inner = _take_off_envelope(item, rules) if isinstance(item.body, dict) else None
        if inner is None:
            break
        item = inner
    return [item]


def _is_batch(body: object, rules: Rules) -> bool:
    if not (isinstance(body, list) and body and all(isinstance(member, dict) for member in body)):
        return False
    return rules.is_foreign or "specversion" in body[0] or _is_dumped_record(body[0])


def _take_off_envelope(item: Opened, rules: Rules) -> Opened | None:
    body = item.body
    if "specversion" in body:
        return item.inside(_cloud_event_data(body, rules), type=body.get("type"), time=body.get("time"))
    if body.keys() == {"schema", "payload"}:  # Kafka Connect's JSON converter
        return item.inside(embedded(body["payload"]))
    if _is_dumped_record(body):
        return _opened(_dumped_record(body), rules, (body, *item.envelopes))
    if isinstance(body.get("op"), str) and ("before" in body or "after" in body):
        return _changed_row(item)
    return None


def _cloud_event_data(event: Document, rules: Rules) -> object:
    data = _from_base64(event.get("data_base64"))
    body = decode(data, rules) if data else embedded(event.get("data"))
    return {} if body is None else body


def _changed_row(item: Opened) -> Opened:
    """Debezium's change event. A deleted row has no `after`, so a path through `after` is given the row as it was."""
    change = item.body
    row = without_record_name(embedded(change.get("after") or change.get("before") or {}))
    time = value_at(change, "source.ts_ms") or value_at(change, "ts_ms")
    return replace(item, body={**change, "after": row}).inside(row, change=change["op"], time=time)


def _is_dumped_record(document: Document) -> bool:
    """As printed by `kcat -J`, by `rpk topic consume` or by a REST proxy."""
    has_place = "offset" in document and "partition" in document
    return has_place and ("payload" in document or ("value" in document and "topic" in document))


def _dumped_record(dump: Document) -> ForeignRecord:
    value = dump.get("payload", dump.get("value"))
    key = dump.get("key")
    binary = _from_base64(value)
    if binary and binary.startswith((b"{", b"[", b"\0")):
        value = binary
        key = _from_base64(key) or key
    timestamp = dump.get("ts", dump.get("timestamp"))
    if type(timestamp) is not int:
        timestamp = None
    return ForeignRecord(_as_bytes(value), _as_bytes(key), timestamp, _dumped_headers(dump.get("headers")))


def _dumped_headers(headers: object) -> dict[str, str]:
    """kcat lists names and values in turn, or prints an object. rpk lists objects with a `key` and a `value`."""
    pairs: list[tuple[object, object]] = []
    if isinstance(headers, dict):
        pairs = list(headers.items())
    elif isinstance(headers, list) and all(isinstance(header, dict) for header in headers):
        pairs = [(header.get("key"), header.get("value")) for header in headers]
    elif isinstance(headers, list):
        pairs = list(zip(headers[::2], headers[1::2], strict=False))
    return {name: value for name, value in pairs if isinstance(name, str) and isinstance(value, str)}


def _as_bytes(value: object) -> bytes | None:
    if value is None or isinstance(value, bytes):
        return value
    return value.encode(errors="surrogateescape") if isinstance(value, str) else msgspec.json.encode(value)


def _from_base64(text: object) -> bytes | None:
    try:
        return base64.b64decode(text, validate=True) if isinstance(text, str) else None
    except ValueError:
        return None
