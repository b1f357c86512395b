"""Reading Protobuf with a schema that is known only at run time."""

import base64
import io
import subprocess
import sys
import tempfile
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path
from typing import Any

import confluent_kafka.schema_registry.protobuf  # noqa: F401 (It adds the well-known types to the default pool.)
from confluent_kafka.schema_registry.serde import SchemaId
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from google.protobuf.descriptor_pool import Default, DescriptorPool
from google.protobuf.json_format import MessageToDict
from google.protobuf.message_factory import GetMessageClass

from stream_ws.kafka.registry.schemas import FetchedSchema
from stream_ws.processing.mapping.framing import PREFIX_BYTES

_MAIN_FILE = "stream-ws-record.proto"
_COMPILE_SECONDS = 60


def protobuf_reader(schema: FetchedSchema) -> Callable[[bytes], object]:
    texts = {**schema.references, _MAIN_FILE: schema.text}
    pool = DescriptorPool()
    is_source = any(mark in text for text in texts.values() for mark in ";{")  # Base64 has neither.
    descriptors = _compile(texts) if is_source else map(_decode_descriptor, texts.keys(), texts.values())
    for descriptor in descriptors:
        _add_with_imports(pool, descriptor)
    main_file = pool.FindFileByName(_MAIN_FILE)

    def read(payload: bytes) -> object:
        # A schema may define several messages, so the payload begins with the indexes that lead to this one.
        header = SchemaId("PROTOBUF")
        rest = header.from_bytes(io.BytesIO(bytes(PREFIX_BYTES) + payload)).read()
        message = GetMessageClass(_message_at(main_file, header.message_indexes or [0])).FromString(rest)
        # The first value of an enum is not written at all, and it may well be the word for an arrival.
        return MessageToDict(message, preserving_proto_field_name=True, always_print_fields_with_no_presence=True)

    return read


def _add_with_imports(pool: Any, descriptor: Any) -> None:
    """An import that the pool lacks is a well-known file, such as that of timestamps."""
    for name in descriptor.dependency:
        try:
            pool.FindFileByName(name)
        except KeyError:
            _add_with_imports(pool, FileDescriptorProto.FromString(Default().FindFileByName(name).serialized_pb))
    pool.Add(descriptor)


def _message_at(file: Any, indexes: list[int]) -> Any:
    message = list(file.message_types_by_name.values())[indexes[0]]
    for index in indexes[1:]:
        message = message.nested_types[index]
    return message


def _decode_descriptor(name: str, text: str) -> Any:
    descriptor = FileDescriptorProto.FromString(base64.b64decode(text))
    descriptor.name = name
    return descriptor


def _compile(texts: dict[str, str]) -> list[Any]:
    """Some registries give only the text of the `.proto` files. Returns their descriptors, each after its imports."""
    with tempfile.TemporaryDirectory() as scratch:
        sources = Path(scratch, "sources").resolve()
        for name, text in texts.items():
            path = (sources / name).resolve()
            if not path.is_relative_to(sources):
                raise ValueError(f"the name of the imported file {name!r} is not a relative path")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, encoding="utf-8")
        output = Path(scratch, "descriptors")
        well_known = files("grpc_tools") / "_proto"
        options = [f"-I{sources}", f"-I{well_known}", "--include_imports", f"--descriptor_set_out={output}"]
        # In a process of its own, because the compiler prints its errors and they would break up a worker's log.
        command = [sys.executable, "-m", "grpc_tools.protoc", *options, _MAIN_FILE]
        done = subprocess.run(command, capture_output=True, text=True, timeout=_COMPILE_SECONDS, check=False)
        if done.returncode:
            raise ValueError(done.stderr.strip())
        return list(FileDescriptorSet.FromString(output.read_bytes()).file)
