"""Events from their bytes. Whatever comes in, the outcome is an `Event` within the limits or a `Refusal`."""

import re
from itertools import accumulate
from typing import Literal

import msgspec
from msgspec import Struct

from stream_ws.processing.times import NUMBER, parse_duration, parse_instant
from stream_ws.scheduling.limits import (
    MAX_NAME,
    MAX_WINDOW,
    SLOT_LIMIT,
    Refusal,
    brief,
    check_name,
    check_slot,
    check_window,
)
from stream_ws.scheduling.pool import DEFAULT_POOL

MAX_EVENT_BYTES = 64 * 1024
# Without a limit of our own, the parser's would depend on the depth of the call stack, and `run` differ from `replay`.
MAX_NESTING = 64


class WireEvent(Struct, gc=False):
    """An arrival or departure as producers write it. Unknown fields are ignored."""

    type: Literal["arrival", "departure"]
    client: str | int
    pool: str | None = None
    window: int | float | str | None = None
    slot: int | float | None = None
    time: int | float | str | None = None


class Event(Struct, gc=False, omit_defaults=True):
    """A well-formed event, in whole slots. Encoded as JSON, it is a `WireEvent` again."""

    type: Literal["arrival", "departure"]
    pool: str
    client: str
    window: int = 0  # of an arrival
    slot: int | None = None  # None if the event does not say


encode = msgspec.json.Encoder().encode
_parse = msgspec.json.Decoder(WireEvent).decode
_STRING = re.compile(rb'"[^"\\]*+(?:\\.[^"\\]*+)*+"?', re.DOTALL)
_BRACKET = re.compile(rb"[][{}]")


def decode_event(value: bytes | None, slot_length: int, key: bytes | None = None) -> Event:
    if not value:
        raise Refusal("the record has no value (a tombstone)" if value is None else "the record is empty")
    if len(value) > 2 * MAX_NESTING:
        _check_bulk(value)
    try:
        if not value.isascii():
            value.decode()  # the parser does not look inside the fields that it ignores
        wire = _parse(value)
    except UnicodeDecodeError:
        raise Refusal("the event is not UTF-8") from None
    except msgspec.ValidationError as error:
        raise Refusal(f"not a valid event: {str(error)[:200]}") from None
    except msgspec.DecodeError as error:
        raise Refusal(f"not valid JSON: {str(error).removeprefix('JSON is malformed: ')}") from None
    return resolve_event(wire, slot_length, key)


def resolve_event(wire: WireEvent, slot_length: int, key: bytes | None = None) -> Event:
    """Fill in what the producer left out, and turn durations and times into slots."""
    pool = _pool_of(key) if wire.pool is None else wire.pool
    client = str(wire.client)
    if not (0 < len(pool) <= MAX_NAME and 0 < len(client) <= MAX_NAME):
        check_name("pool", pool)
        check_name("client", client)
    window, slot = wire.window, wire.slot
    if wire.type == "departure":
        window = 0
    elif not (isinstance(window, int) and 0 < window <= MAX_WINDOW):
        window = _window_in_slots(window, slot_length)
    if not (isinstance(slot, int) and 0 <= slot < SLOT_LIMIT):
        slot = _slot_of(wire, slot_length)
    return Event(wire.type, pool, client, window, slot)


def _check_bulk(value: bytes) -> None:
    if len(value) > MAX_EVENT_BYTES:
        raise Refusal(f"the event has {len(value)} bytes; the limit is 64 KiB")
    if value.count(b"[") + value.count(b"{") > MAX_NESTING:
        brackets = _BRACKET.findall(_STRING.sub(b"", value))
        if max(accumulate(1 if bracket in b"[{" else -1 for bracket in brackets), default=0) > MAX_NESTING:
            raise Refusal(f"the event is nested too deeply; the limit is {MAX_NESTING} levels")


def _pool_of(key: bytes | None) -> str:
    try:
        return key.decode() if key else DEFAULT_POOL
    except UnicodeDecodeError:
        raise Refusal("the event names no pool, and the record's key is not UTF-8") from None


def _window_in_slots(window: float | str | None, slot_length: int) -> int:
    if window is None:
        raise Refusal("an arrival needs a window")
    if not isinstance(window, str):
        slots = int(window)
    elif NUMBER.fullmatch(window):
        slots = int(window.partition(".")[0])
    else:
        try:
            slots = parse_duration(window) // slot_length
        except Refusal as refusal:
            raise Refusal(f"window {refusal}") from None
    if slots < 1:
        raise Refusal(f"window {brief(window)} is shorter than one slot")
    check_window(slots)
    return slots


def _slot_of(wire: WireEvent, slot_length: int) -> int | None:
    if wire.slot is not None:
        slot = int(wire.slot)
        if slot != wire.slot:
            raise Refusal(f"slot must be a whole number, not {brief(wire.slot)}")
    elif wire.time is not None:
        slot = parse_instant(wire.time) // slot_length
        if slot < 0:
            raise Refusal(f"time {brief(wire.time)} is before 1970")
    else:
        return None
    check_slot(slot)
    return slot
