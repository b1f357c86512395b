"""How far each partition of a source topic has been translated.

The positions are kept in a compacted topic of their own. A consumer group's offsets would not do, because they expire
while no worker runs, and every record would then be translated a second time.
"""

from collections.abc import Iterable

import msgspec
from confluent_kafka import Message
from msgspec import Struct

from stream_ws.kafka.connection import Connection
from stream_ws.kafka.reading import OffsetGone, Reader, spans
from stream_ws.kafka.topic_checks import DataLoss
from stream_ws.kafka.transactional import GaveUp, KeepGoing
from stream_ws.processing.checkpoint import Fingerprint
from stream_ws.processing.events import encode

POSITIONS_PARTITION = 0  # The topic is tiny, so it needs no other.
READ_AGAIN = (
    "start afresh under another --prefix, which reads the source topic from its start, and bring over the active "
    "clients with `stream-ws export` (docs/recovery.md)"
)


class Position(Struct, frozen=True, omit_defaults=True):
    offset: int  # of the next record
    source_id: str | None = None  # Kafka's id of the source topic, which changes if the topic is recreated
    events_id: str | None = None  # likewise, of the events topic into which the records went
    last_record: Fingerprint | None = None


_decode_key = msgspec.json.Decoder(tuple[str, int]).decode
_decode_position = msgspec.json.Decoder(Position).decode


def positions_topic(connection: Connection) -> str:
    return f"{connection.prefix}.source-positions"


def position_record(source: str, partition: int, position: Position) -> tuple[bytes, bytes]:
    return encode([source, partition]), encode(position)


def read_positions(connection: Connection, source: str, keep_going: KeepGoing) -> dict[int, Position]:
    """By partition, once the transactions that are open now have ended. Raises `GaveUp` if `keep_going` says so."""
    topic = positions_topic(connection)
    span = spans(connection, topic, [POSITIONS_PARTITION])[POSITIONS_PARTITION]
    if span.start > 0:  # Compaction leaves the start at 0.
        raise positions_lost(connection, source)
    positions: dict[int, Position] = {}
    with Reader(connection, topic) as reader:
        reader.start(POSITIONS_PARTITION, span.start)
        try:
            for messages in reader.until({POSITIONS_PARTITION: span.end}, keep_going):
                positions.update(positions_in(messages, source))
        except OffsetGone:
            raise positions_lost(connection, source) from None
        if reader.positions[POSITIONS_PARTITION] < span.end:
            raise GaveUp("the positions are no longer needed")
    return positions


def positions_in(messages: Iterable[Message], source: str) -> dict[int, Position]:
    """The latest position of each partition of `source` among these records."""
    positions = {}
    for message in messages:
        try:
            topic, partition = _decode_key(message.key() or b"")
            if topic == source:
                positions[partition] = _decode_position(message.value() or b"")
        except (ValueError, RecursionError):
            place = f"offset {message.offset()} of {message.topic()}"
            raise DataLoss(f"the record at {place} is not a position, so no worker wrote it: {READ_AGAIN}") from None
    return positions


def positions_lost(connection: Connection, source: str) -> DataLoss:
    return DataLoss(
        f"{positions_topic(connection)} was deleted or has lost records, so records of {source} would be translated "
        f"twice: {READ_AGAIN}"
    )
