"""A key or value with a registry's prefix, as the plain dictionaries and lists that JSON would give."""

import io
import json
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any

import fastavro

from stream_ws.kafka.registry.protobuf import protobuf_reader
from stream_ws.kafka.registry.schemas import FetchedSchema, Schemas
from stream_ws.processing.mapping.framing import schema_id, unframed
from stream_ws.processing.mapping.paths import parse_json
from stream_ws.scheduling.refusals import Refusal

_CACHED_SCHEMAS = 1000

ReadPayload = Callable[[bytes], object]


class RegistryDecoder:
    def __init__(self, url: str) -> None:
        self._schemas = Schemas(url)
        self._reader_of = lru_cache(_CACHED_SCHEMAS)(self._make_reader)

    def decode(self, data: bytes) -> object:
        """Raises `Refusal` if the data is at fault, and `RegistryUnavailable` if the registry is."""
        payload = unframed(data)
        if payload.startswith(b'{"'):  # JSON needs no schema, and so need not wait for the registry.
            with suppress(Refusal):
                return parse_json(payload)
        read = self._reader_of(schema_id(data))
        try:
            return read(payload)
        except Exception as error:  # The decoders raise errors of many kinds for bytes that do not fit.
            raise Refusal(f"the record does not fit schema {schema_id(data)}: {_brief(error)}") from None

    def _make_reader(self, number: int) -> ReadPayload:
        schema = self._schemas.fetch(number)
        try:
            if schema.type == "PROTOBUF":
                return protobuf_reader(schema)
            return parse_json if schema.type == "JSON" else _avro_reader(schema)
        except Exception as error:  # So do the parsers of schemas.
            return partial(_refuse, f"the schema cannot be used: {_brief(error)}")


def _avro_reader(schema: FetchedSchema) -> ReadPayload:
    named: dict[str, Any] = {}
    for text in schema.references.values():
        fastavro.parse_schema(json.loads(text), named)
    parsed = fastavro.parse_schema(json.loads(schema.text), named)
    return lambda payload: fastavro.schemaless_reader(io.BytesIO(payload), parsed)


def _refuse(reason: str, payload: bytes) -> object:
    raise Refusal(reason)


def _brief(error: Exception) -> str:
    return str(error)[:200] or type(error).__name__
