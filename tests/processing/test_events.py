import json
from contextlib import suppress
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_ws import Refusal
from stream_ws.processing.events import Event, decode_event, encode
from stream_ws.processing.times import SECOND

ARRIVAL = {"type": "arrival", "client": "a", "window": 30}


def decode(key=None, slot_length=SECOND, **fields):
    return decode_event(json.dumps({**ARRIVAL, **fields}).encode(), slot_length, key)


@pytest.mark.parametrize(
    ("given", "field", "value"),
    [
        ({}, "pool", "default"),
        ({"key": "é".encode()}, "pool", "é"),
        ({"key": b"\xff", "pool": "north"}, "pool", "north"),
        ({"client": 7}, "client", "7"),
        ({"client": "x" * 256}, "client", "x" * 256),
        ({"window": 6.9}, "window", 6),
        ({"window": 2**31}, "window", 2**31),
        ({"window": "1h30m"}, "window", 5400),
        ({"window": "35s", "slot_length": 10 * SECOND}, "window", 3),
        ({"window": "0.3s", "slot_length": SECOND // 10}, "window", 3),
        ({"unknown": [{"a": "[" * 500}]}, "slot", None),
        ({"slot": 2**53 - 1, "time": 5}, "slot", 2**53 - 1),
        ({"time": "2026-01-01T01:00:00+01:00"}, "slot", 1_767_225_600),
        ({"time": "2026-01-01 00:00:00"}, "slot", 1_767_225_600),
        ({"time": 1_767_225_600.9}, "slot", 1_767_225_600),
        ({"time": 1_767_225_600_900}, "slot", 1_767_225_600),
        ({"time": 0.3, "slot_length": SECOND // 10}, "slot", 3),
    ],
)
def test_an_event_is_read(given, field, value):
    assert getattr(decode(**given), field) == value


@pytest.mark.parametrize(
    ("given", "reason"),
    [
        ({"type": "move"}, r"\$\.type"),
        ({"client": ""}, "non-empty"),
        ({"client": True}, r"\$\.client"),
        ({"client": 1.5}, r"\$\.client"),
        ({"client": "\ud800"}, "not valid JSON"),
        ({"client": "x" * 257}, "limit is 256"),
        ({"key": b"x" * 257}, "limit is 256"),
        ({"key": b"\xff"}, "key is not UTF-8"),
        ({"window": None}, "needs a window"),
        ({"window": True}, r"\$\.window"),
        ({"window": 0}, "shorter than one slot"),
        ({"window": "500ms"}, "shorter than one slot"),
        ({"window": "soon"}, "not a duration"),
        ({"window": float("inf")}, "not valid JSON"),
        ({"window": 2**31 + 1}, r"2\*\*31"),
        ({"window": 1e300}, r"2\*\*31"),
        ({"slot": -1}, "at least 0"),
        ({"slot": 1.5}, "whole number"),
        ({"slot": 2**53}, r"2\*\*53"),
        ({"time": 1e300}, r"2\*\*53"),
        ({"time": "yesterday"}, "not ISO 8601"),
        ({"time": "1960-01-01"}, "before 1970"),
        ({"extra": json.loads("[" * 64 + "]" * 64)}, "limit is 64 levels"),
        ({"extra": "x" * 65_536}, "64 KiB"),
    ],
)
def test_a_bad_event_is_refused_with_its_reason(given, reason):
    with pytest.raises(Refusal, match=reason):
        decode(**given)


def test_bytes_that_are_not_utf8_are_refused_even_in_an_unknown_field():
    with pytest.raises(Refusal, match="not UTF-8"):
        decode_event(b'{"type":"departure","client":"a","note":"\xff"}', SECOND)


def assert_event_or_refusal(value, key=None):
    with suppress(Refusal):
        event = decode_event(value, SECOND, key)
        assert isinstance(event, Event)
        assert decode_event(encode(event), SECOND) == event
        assert (0 < event.window <= 2**31) == (event.type == "arrival")


scalars = st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.from_regex(r"[0-9.:TZ+-]+[smh]?")
anything = st.recursive(scalars, lambda inner: st.lists(inner, max_size=3), max_leaves=4)


@settings(max_examples=500)
@given(
    st.dictionaries(st.sampled_from([*ARRIVAL, "pool", "slot", "time"]), anything, max_size=2), st.none() | st.binary()
)
def test_any_fields_give_an_event_or_a_refusal(fields, key):
    assert_event_or_refusal(json.dumps({**ARRIVAL, **fields}).encode(), key)


def test_any_mutation_gives_an_event_or_a_refusal():
    random = Random(0)
    seeds = [json.dumps({**ARRIVAL, **more}).encode() for more in ({"time": "2026-01-01T00:00:00Z"}, {"slot": 12})]
    pieces = [b"9" * 5000, b"e999", b"-", b".", b"\\u0000", b"\\ud83d", b"[" * 70, b'"', b"\xc3", b"0001", b""]
    for _ in range(30_000):
        value = bytearray(random.choice(seeds))
        for _ in range(random.randint(1, 3)):
            start = random.randrange(len(value))
            value[start : start + random.randint(0, 3)] = random.choice([*pieces, random.randbytes(1)])
        assert_event_or_refusal(bytes(value))
