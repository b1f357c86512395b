"""Finding a value in a JSON document by a dotted path, such as `device.id` or `readings.0.at`."""

import json
import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from typing import Any

import msgspec

from stream_ws.processing.mapping.rules import plain
from stream_ws.processing.mapping.values import as_json_value
from stream_ws.scheduling.refusals import Refusal

# Avro's JSON encoding wraps an optional value in its type's name, and MongoDB's wraps dates and long numbers.
_WRAPPERS = frozenset({"string", "int", "long", "float", "double", "boolean", "$date", "$numberLong", "$oid"})
_SURROGATE = re.compile("[\udc80-\udcff]")
_DEEPEST_LISTED = 5
_MOST_NAMES_COMPARED = 200


def parse_json(data: bytes | str) -> Any:
    """Raises `Refusal`. Bytes that are not UTF-8 become surrogates: kcat prints a binary payload into its JSON."""
    try:
        try:
            return msgspec.json.decode(data)
        except ValueError:
            text = data.decode(errors="surrogateescape") if isinstance(data, bytes) else data
            if not _SURROGATE.search(text):
                raise
            return json.loads(text)
    except RecursionError:
        raise Refusal("the record is nested too deeply") from None
    except ValueError as error:
        raise Refusal(f"not valid JSON: {str(error).removeprefix('JSON is malformed: ')[:200]}") from None


def embedded(value: object) -> object:
    """The document that a string holds, as an MQTT payload often does. Any other value is returned as it is."""
    if isinstance(value, str) and value.lstrip().startswith(("{", "[")):
        try:
            return parse_json(value)
        except Refusal:
            return value
    return value


def value_at(document: object, path: str) -> object:
    """None if the path leads nowhere, or to null."""
    document = embedded(document)
    if isinstance(document, dict) and path in document:  # A name may itself contain dots.
        return _unwrapped(document[path])
    name, dot, rest = path.partition(".")
    child = _child(document, name)
    if not dot:
        return _unwrapped(child)
    return None if child is None else value_at(child, rest)


def leaves(document: object, prefix: str = "") -> Iterator[tuple[str, object]]:
    """Each path that leads to a plain value, with that value."""
    if not isinstance(document, dict) or prefix.count(".") > _DEEPEST_LISTED:
        return
    for name, child in document.items():
        value = embedded(_unwrapped(child))
        if isinstance(value, dict):
            yield from leaves(value, f"{prefix}{name}.")
        elif not isinstance(value, list):
            yield f"{prefix}{name}", value


def without_record_name(value: object) -> object:
    """Avro's JSON encoding wraps an optional record in its full name, as in `{"db.sessions.Value": {...}}`."""
    if isinstance(value, dict) and len(value) == 1:
        ((name, inner),) = value.items()
        if "." in name and isinstance(inner, dict):
            return inner
    return value


def _child(document: object, name: str) -> object:
    if isinstance(document, list):
        is_index = name.isascii() and name.isdigit() and int(name) < len(document)
        return document[int(name)] if is_index else None
    document = without_record_name(document)
    if not isinstance(document, dict):
        return None
    if name in document:
        return document[name]
    names = tuple(islice(document, _MOST_NAMES_COMPARED))
    return document.get(_other_spelling(name, names))


@lru_cache(maxsize=256)  # The records of one topic have few different sets of names.
def _other_spelling(wanted: str, names: tuple[str, ...]) -> str | None:
    return next((name for name in names if plain(name) == plain(wanted) != ""), None)


def _unwrapped(value: object) -> object:
    if value is None or isinstance(value, str | int):
        return value
    while isinstance(value, dict) and len(value) == 1 and value.keys() <= _WRAPPERS:
        (value,) = value.values()
    return as_json_value(value)
