"""Records of the events topic, and the two kinds that the processor makes of them: forwards and dead letters."""

from typing import Any, NamedTuple, Protocol

from stream_ws.processing.times import MILLISECOND
from stream_ws.scheduling.limits import check_slot

SOURCE_HEADER = "stream-ws-source"
_LONGEST_KEY = 1024  # no pool's name is longer, so cutting a key here never changes which pool it names

Headers = list[tuple[str, str | bytes | None]]


class Record(Protocol):
    """The part of `confluent_kafka.Message` that the processor reads."""

    def key(self) -> bytes | None: ...
    def value(self) -> bytes | None: ...
    def headers(self) -> Any: ...
    def timestamp(self) -> tuple[int, int]: ...
    def offset(self) -> Any: ...


class Source(NamedTuple):
    """Where and when an event first entered the topic."""

    partition: int
    offset: int
    timestamp: int  # Unix milliseconds; negative if the record has none


class Outgoing(NamedTuple):
    key: bytes | None
    value: bytes | None
    headers: Headers


class Forward(NamedTuple):
    partition: int
    timestamp: int
    record: Outgoing


def forwarded_from(record: Record) -> Source | None:
    """The source that a forwarded event carries; None for an event straight from a producer."""
    try:
        for name, value in record.headers() or ():
            if name == SOURCE_HEADER and value and len(value) < 64:
                source = Source(*map(int, value.split(b":")))
                return source if min(source.partition, source.offset) >= 0 and max(map(abs, source)) < 2**63 else None
    except (ValueError, TypeError, SystemError):  # confluent-kafka raises the last for a name that is not UTF-8
        pass
    return None


def entry_timestamp(record: Record, source: Source | None) -> int:
    """When the event first entered the topic, in Unix milliseconds. `source` is what `forwarded_from` gave."""
    return source.timestamp if source else record.timestamp()[1]


def slot_of_timestamp(timestamp: int, slot_length: int) -> int | None:
    """The slot of an event that states no time of its own, or None if its record has no timestamp either."""
    if timestamp < 0:
        return None
    slot = timestamp * MILLISECOND // slot_length
    check_slot(slot)
    return slot


def forward(record: Record, source: Source, home: int) -> Forward:
    key = record.key()
    headers: Headers = [(SOURCE_HEADER, b"%d:%d:%d" % source)]
    return Forward(home, record.timestamp()[1], Outgoing(key and key[:_LONGEST_KEY], record.value(), headers))


def dead_letter(record: Record, source: Source, reason: str, room: int) -> Outgoing:
    """The record as it came, cut to `room` bytes if it must be. Its partition and offset lead to the whole."""
    key, value = record.key(), record.value()
    headers: Headers = [
        ("reason", reason.encode(errors="backslashreplace")),
        ("partition", b"%d" % source.partition),
        ("offset", b"%d" % source.offset),
    ]
    if (size := len(key or b"") + len(value or b"")) > room:
        headers.append(("truncated-from", b"%d" % size))
        key = key and key[: min(_LONGEST_KEY, room)]
        value = value and value[: room - len(key or b"")]
    return Outgoing(key, value, headers)
