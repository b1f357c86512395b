import base64
import io
import json
import uuid
from datetime import UTC, datetime

import fastavro
import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from google.protobuf.text_format import Parse

from stream_ws import StreamWsError
from stream_ws.kafka.registry.decoder import RegistryDecoder
from stream_ws.kafka.registry.unavailable import RegistryUnavailable
from stream_ws.processing.events import Event
from stream_ws.processing.mapping.envelopes import ForeignRecord
from stream_ws.processing.mapping.rules import Rules, parse_types
from stream_ws.processing.mapping.translator import Translator
from stream_ws.recordings.columns import parse_columns
from stream_ws.scheduling.refusals import Refusal
from tests.support.commands import refusal, stream_ws
from tests.support.registries import Registry

COLUMNS = "type=state,client=device,window=keepalive,time=at"
TYPES = "UP=arrival,DOWN=departure"
AVRO = {
    "type": "record",
    "name": "Presence",
    "fields": [
        {"name": "state", "type": {"type": "enum", "name": "State", "symbols": ["UP", "DOWN"]}},
        {"name": "device", "type": "string"},
        {"name": "keepalive", "type": ["null", "int"]},
        {"name": "at", "type": {"type": "long", "logicalType": "timestamp-micros"}},
    ],
}
VALUE = {"state": "UP", "device": "lamp", "keepalive": 20, "at": datetime.fromtimestamp(100, UTC)}
EVENT = Event("arrival", "default", "lamp", 20, 100)
PROTO = """syntax = "proto3";
package plant;
import "google/protobuf/timestamp.proto";
message Other { string note = 1; }
message Presence {
  enum State { UP = 0; DOWN = 1; }
  State state = 1;
  string device = 2;
  int64 keepalive = 3;
  google.protobuf.Timestamp at = 4;
}
"""
DESCRIPTOR = """syntax: "proto3" package: "plant" dependency: "google/protobuf/timestamp.proto"
message_type { name: "Other" }
message_type {
  name: "Presence"
  enum_type { name: "State" value { name: "UP" number: 0 } value { name: "DOWN" number: 1 } }
  field { name: "state" number: 1 type: TYPE_ENUM type_name: ".plant.Presence.State" }
  field { name: "device" number: 2 type: TYPE_STRING }
  field { name: "keepalive" number: 3 type: TYPE_INT64 }
  field { name: "at" number: 4 type: TYPE_MESSAGE type_name: ".google.protobuf.Timestamp" }
}"""
SECOND_MESSAGE = b"\x02\x02"
PROTO_VALUE = b"\x12\x04lamp\x18\x14\x22\x02\x08\x64"  # The state is UP, which as the first value is not written.


@pytest.fixture
def registry():
    with Registry() as running:
        yield running


def subject():
    return uuid.uuid4().hex


def avro_bytes(value, schema=AVRO):
    buffer = io.BytesIO()
    fastavro.schemaless_writer(buffer, schema, value)
    return buffer.getvalue()


def translate(url, value, key=None, columns=COLUMNS):
    rules = Rules(columns=parse_columns(columns), types=parse_types(TYPES), decode_framed=RegistryDecoder(url).decode)
    (result,) = Translator(rules, print).translate(ForeignRecord(value, key))
    return result if isinstance(result, Refusal) else rules.resolve(result)


def test_what_confluents_avro_serializer_writes_is_read(registry):
    config = {"subject.name.strategy.type": "TOPIC"}
    serialize = AvroSerializer(SchemaRegistryClient({"url": registry.url}), json.dumps(AVRO), conf=config)
    assert translate(registry.url, serialize(VALUE, SerializationContext(subject(), MessageField.VALUE))) == EVENT


def test_an_avro_key_of_one_column_names_the_client(registry):
    key_schema = {"type": "record", "name": "Key", "fields": [{"name": "id", "type": "string"}]}
    key = registry.register(subject(), json.dumps(key_schema)) + avro_bytes({"id": "fan"}, key_schema)
    value = registry.register(subject(), json.dumps(AVRO)) + avro_bytes(VALUE)
    for path in ("@key", "@key.id"):
        assert translate(registry.url, value, key, f"{COLUMNS},client={path}").client == "fan"


def test_a_schema_may_refer_to_another(registry):
    inner = subject()
    registry.register(inner, json.dumps(AVRO))
    outer = {"type": "record", "name": "Report", "fields": [{"name": "body", "type": "Presence"}]}
    prefix = registry.register(
        subject(), json.dumps(outer), "AVRO", [{"name": "Presence", "subject": inner, "version": 1}]
    )
    assert translate(registry.url, prefix + avro_bytes(VALUE), columns=COLUMNS.replace("=", "=body.")) == EVENT


@pytest.mark.parametrize("form", ["source", "descriptor"])
def test_protobuf_is_read_in_whichever_form_the_registry_gives_its_schema(registry, form):
    descriptor = base64.b64encode(Parse(DESCRIPTOR, FileDescriptorProto()).SerializeToString()).decode()
    prefix = registry.register(subject(), PROTO if form == "source" else descriptor, "PROTOBUF")
    assert translate(registry.url, prefix + SECOND_MESSAGE + PROTO_VALUE) == EVENT
    assert translate(registry.url, prefix + SECOND_MESSAGE + PROTO_VALUE + b"\x08\x01").type == "departure"
    assert "does not fit" in str(translate(registry.url, prefix + b"\x02\x20" + PROTO_VALUE))


def test_a_record_that_is_at_fault_is_refused(registry):
    prefix = registry.register(subject(), json.dumps(AVRO))
    assert "does not fit" in str(translate(registry.url, prefix + avro_bytes(VALUE)[:3]))
    assert "registry does not have" in str(translate(registry.url, b"\0\0\x7f\0\0data"))


@pytest.mark.parametrize(
    "failure",
    [
        "drop",
        (503, b"busy"),
        (401, b'{"error_code": 401}'),
        (404, b"<html>"),
        (200, b"<html>"),
        (200, b"{}"),
        (200, b""),
    ],
    ids=str,
)
def test_a_registry_that_is_at_fault_refuses_no_record(registry, failure):
    value = registry.register(subject(), json.dumps(AVRO)) + avro_bytes(VALUE)
    decoder = RegistryDecoder(registry.url.replace("//", "//reader:s%40cret@"))
    registry.failure = failure
    with pytest.raises(RegistryUnavailable, match=f"registry at {registry.url} does not give"):
        decoder.decode(value)
    assert registry.authorizations[-1] == "Basic " + base64.b64encode(b"reader:s@cret").decode()
    registry.failure = None
    assert decoder.decode(value) == VALUE


def test_an_address_that_is_no_url_is_refused():
    with pytest.raises(StreamWsError, match="--schema-registry takes"):
        RegistryDecoder("registry:8081")


def test_a_dump_of_avro_is_replayed_with_the_registry_and_names_it_otherwise(registry, tmp_path):
    value = registry.register(subject(), json.dumps(AVRO)) + avro_bytes(VALUE)
    # kcat escapes only what JSON forbids, and prints other bytes as they are.
    payload = json.dumps(value.decode("latin-1"), ensure_ascii=False).encode("latin-1")
    (tmp_path / "dump").write_bytes(b'{"topic":"t","partition":0,"offset":0,"payload":%b}\n' % payload)
    command = ["replay", tmp_path / "dump", "--columns", COLUMNS, "--types", TYPES, "--out", "-"]
    assert json.loads(stream_ws(*command, "--schema-registry", registry.url).stdout)["from_slot"] == 100
    assert "give --schema-registry" in stream_ws(*command, expect=1).stderr
    registry.failure = "drop"
    assert "does not give schema" in refusal(*command, "--schema-registry", registry.url)
