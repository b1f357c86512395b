"""Fetching a schema, and the schemas to which it refers."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from confluent_kafka.schema_registry import Schema, SchemaRegistryClient
from confluent_kafka.schema_registry.error import SchemaRegistryError

from stream_ws.errors import StreamWsError
from stream_ws.kafka.registry.unavailable import RegistryUnavailable
from stream_ws.scheduling.refusals import Refusal

_REQUEST_SECONDS = 5
_SCHEMA_NOT_FOUND = 40403  # A 404 without this code comes from a proxy or a wrong path, and says nothing of the schema.
_BUILT_IN = ("google/protobuf/", "google/type/", "confluent/")  # Protobuf files that a registry does not hold
_COMPILED = "serialized"  # This asks for a Protobuf schema as a descriptor. Other types of schema ignore it.


class FetchedSchema(NamedTuple):
    type: str  # AVRO, PROTOBUF or JSON
    text: str
    references: dict[str, str]  # the texts of the schemas that it needs, by name, each after those that it needs itself


class Schemas:
    """`urls` is one address, or several with commas between them. The first may hold a user and a password."""

    def __init__(self, urls: str) -> None:
        try:
            addresses = [urlsplit(url.strip()) for url in urls.split(",")]
        except ValueError:
            addresses = []
        if not addresses or any(at.scheme not in ("http", "https") or not at.netloc for at in addresses):
            raise StreamWsError("--schema-registry takes an address such as http://registry:8081")
        # Messages show this, so it has no password.
        self._where = ",".join(at._replace(netloc=at.netloc.rpartition("@")[2]).geturl() for at in addresses)
        config: dict[str, object] = {"url": self._where, "timeout": _REQUEST_SECONDS, "max.retries": 0}
        first = addresses[0]
        if first.username:
            config["basic.auth.user.info"] = f"{unquote(first.username)}:{unquote(first.password or '')}"
        self._client = SchemaRegistryClient(config)

    def fetch(self, schema_id: int) -> FetchedSchema:
        """Raises `Refusal` if the registry says that it has no such schema, and `RegistryUnavailable` for all else."""
        with self._asking(schema_id):
            schema = self._client.get_schema(schema_id, fmt=_COMPILED)
            if not schema.schema_str:
                raise ValueError("its answer holds no schema")
            references: dict[str, str] = {}
            self._add_references(schema, references, set())
        return FetchedSchema(schema.schema_type or "AVRO", schema.schema_str, references)

    def _add_references(self, schema: Schema, texts: dict[str, str], seen: set[str]) -> None:
        for reference in schema.references or ():
            name = reference.name or ""
            if name not in seen and not name.startswith(_BUILT_IN):
                seen.add(name)
                found = self._client.get_version(reference.subject or "", reference.version or 1, True, _COMPILED)
                self._add_references(found.schema, texts, seen)
                texts[name] = found.schema.schema_str or ""

    @contextmanager
    def _asking(self, schema_id: int) -> Iterator[None]:
        problem = f"the schema registry at {self._where} does not give schema {schema_id}"
        try:
            yield
        except SchemaRegistryError as error:
            if error.error_code == _SCHEMA_NOT_FOUND:
                raise Refusal(f"the record names schema {schema_id}, which the registry does not have") from None
            answer = f"HTTP {error.http_status_code}, {str(error.error_message)[:200]}"
            raise RegistryUnavailable(f"{problem}: it answers {answer}") from None
        except Exception as error:  # The client passes on whatever its HTTP library or its JSON parser raises.
            # It may have cached an answer that was no schema.
            self._client.clear_caches()  # type: ignore[no-untyped-call]
            raise RegistryUnavailable(f"{problem}: {str(error)[:200] or type(error).__name__}") from None
