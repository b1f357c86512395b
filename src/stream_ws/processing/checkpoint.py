"""A partition's checkpoint: the record of the table that says how far into the events the other records are."""

import zlib

import msgspec
from msgspec import Struct

from stream_ws.processing.events import encode
from stream_ws.processing.fixed_settings import FixedSettings
from stream_ws.processing.records import Record
from stream_ws.processing.versions import decode_stored
from stream_ws.scheduling.rows import FORMAT_VERSION

CHECKPOINT_KEY = b"[]"


class TopicIds(Struct, frozen=True):
    """Kafka gives a topic a new id whenever it is created, so these show that a topic was deleted and recreated."""

    events: str | None = None
    allocations: str | None = None


class Fingerprint(Struct, frozen=True):
    """Enough of a record to tell whether its offset still holds the same one."""

    offset: int
    checksum: int

    @classmethod
    def of(cls, record: Record) -> "Fingerprint":
        timestamp = max(record.timestamp()[1], 0)  # The two engines' clients differ on a record that has none.
        content = b"%d:%b:%b" % (timestamp, record.key() or b"", record.value() or b"")
        return cls(record.offset(), zlib.crc32(content))


class Checkpoint(Struct, frozen=True, omit_defaults=True):
    version: int
    offset: int  # The offset of the next event. The consumer group's own offsets can expire, so this one is trusted.
    ground: FixedSettings  # Stored tables use this key, so the field keeps its name.
    # The first release does not write the fields below. These two serve only to notice that Kafka has lost data.
    topic_ids: TopicIds | None = None
    last_event: Fingerprint | None = None
    # Only the Faust engine writes this. Its decisions on the events before this offset may be out already.
    begun: int = 0

    @property
    def in_use(self) -> bool:
        """False for the checkpoint in which a worker only states its settings, before the partition's first event."""
        return self.offset > 0 or self.begun > 0


_decode = msgspec.json.Decoder(Checkpoint).decode


def checkpoint_record(
    offset: int, fixed: FixedSettings, topic_ids: TopicIds | None = None, last_event: Fingerprint | None = None
) -> tuple[bytes, bytes]:
    return CHECKPOINT_KEY, encode(Checkpoint(FORMAT_VERSION, offset, fixed, topic_ids, last_event))


def faust_checkpoint_key(partition: int) -> bytes:
    """Faust keeps all partitions in one dictionary, so there each checkpoint needs a key of its own."""
    return encode([partition])


def decode_checkpoint(value: bytes) -> Checkpoint:
    return decode_stored(_decode, value)
