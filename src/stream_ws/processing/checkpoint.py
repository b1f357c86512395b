"""A partition's checkpoint: the record of the table that says how far into the events the other records are."""

import msgspec
from msgspec import Struct

from stream_ws.processing.events import encode
from stream_ws.processing.fixed_settings import FixedSettings
from stream_ws.processing.versions import decode_stored
from stream_ws.scheduling.rows import FORMAT_VERSION

CHECKPOINT_KEY = b"[]"


class Checkpoint(Struct, frozen=True):
    version: int
    offset: int  # The offset of the next event. The consumer group's own offsets can expire, so this one is trusted.
    ground: FixedSettings  # Stored tables use this key, so the field keeps its name.


_decode = msgspec.json.Decoder(Checkpoint).decode


def checkpoint_record(offset: int, fixed: FixedSettings) -> tuple[bytes, bytes]:
    return CHECKPOINT_KEY, encode(Checkpoint(FORMAT_VERSION, offset, fixed))


def decode_checkpoint(value: bytes) -> Checkpoint:
    return decode_stored(_decode, value)
