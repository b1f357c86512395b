"""Which of a table's headers hold the fields that we need."""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

from stream_ws.errors import StreamWsError
from stream_ws.processing.mapping.rules import FIELDS, POOL_SETTINGS, Rules, plain
from stream_ws.processing.mapping.survey import Survey, likeliest
from stream_ws.scheduling.limits import brief

STAY_FIELDS = ("client", "arrival", "departure", "window")
EVENT_FIELDS = ("type", "client", "window")
PAPER_NAMES = dict(zip(STAY_FIELDS, ("id", "t_arrive", "t_leave", "size"), strict=True))
_GTFS_NAMES = dict(zip(STAY_FIELDS, ("trip_id", "start_time", "end_time", "headway_secs"), strict=True))
_STAY_TABLE_READS = (*STAY_FIELDS, "pool", "stay", "lease")
_EVENT_LOG_READS = (*EVENT_FIELDS, "pool", "slot", "time", "date", "stay", "lease", *POOL_SETTINGS)
# Headers that can hardly mean anything else. They are read, with a notice, if no header has the field's own name.
_SYNONYMS = {
    "client": ("client_id", "client_name"),
    "arrival": ("arrival_time", "arrived_at", "arrived"),
    "departure": ("departure_time", "departed_at", "departed"),
    "window": ("window_size",),
    "pool": ("pool_id", "pool_name"),
    "type": ("event_type", "event"),
    "slot": ("slot_number", "time_slot"),
    "time": (
        *("timestamp", "event_time", "event_timestamp", "ts", "datetime", "occurred_at", "at", "when"),
        *("time_utc", "timestamp_utc", "unix_time", "unix_timestamp", "epoch", "created_at", "logged_at", "date"),
        *(f"{name}_{unit}" for name in ("time", "timestamp", "ts", "epoch") for unit in ("s", "ms", "us", "ns")),
    ),
}
_HEADERS_SHOWN = 20


class Columns(NamedTuple):
    is_stay_table: bool
    positions: dict[str, int]  # in a row, by field
    is_timetable: bool = False  # a GTFS feed's frequencies.txt


def parse_columns(text: str) -> dict[str, str]:
    """`client=trip_id,window=headway_secs` as a mapping."""
    mapping = {}
    for pair in filter(None, re.split(r",(?=[^,]*=)", text)):
        field, _, header = (part.strip() for part in pair.partition("="))
        if field.lower() not in FIELDS or not header:
            raise StreamWsError(
                f"--columns takes FIELD=HEADER or FIELD=PATH, where FIELD is one of {', '.join(FIELDS)}; not {pair!r}"
            )
        mapping[field.lower()] = header
    return mapping


def match_columns(headers: Sequence[str], chosen: Mapping[str, str], has_window: bool = False) -> Columns | None:
    """None if this row lacks a header that is needed. With `has_window`, a column of windows is not needed."""
    names = list(map(plain, headers))
    for known in ({}, _GTFS_NAMES, PAPER_NAMES):
        positions = _positions(names, {**known, **chosen})
        found = positions.keys() | ({"window"} if has_window else set())
        is_stay_table = found >= {*STAY_FIELDS} and "type" not in chosen
        # A stay table that lacks a column may happen to have one called "type".
        arrival_header = plain({**known, **chosen}.get("arrival", "arrival"))
        is_event_log = found >= {*EVENT_FIELDS} and ("type" in chosen or arrival_header not in names)
        if (is_stay_table or is_event_log) and positions.keys() >= chosen.keys():
            read = _STAY_TABLE_READS if is_stay_table else _EVENT_LOG_READS
            positions = {field: position for field, position in positions.items() if field in read}
            for position in positions.values():
                if names.count(names[position]) > 1:
                    raise StreamWsError(f"two columns are called {brief(headers[position])}; rename one")
            return Columns(is_stay_table, positions, known is _GTFS_NAMES)
    return None


def column_notices(headers: Sequence[str], columns: Columns, rules: Rules) -> Iterator[str]:
    """What was guessed about the headers, and which columns are left out."""
    for field, position in columns.positions.items():
        if field not in rules.columns and plain(headers[position]) in map(plain, _SYNONYMS.get(field, ())):
            yield f"the column {brief(headers[position].strip())} is read as {field}; --columns names another"
    unread = [
        header.strip() for at, header in enumerate(headers) if plain(header) and at not in columns.positions.values()
    ]
    if columns.is_timetable:
        unread = [header for header in unread if header != "exact_times"]
    if not unread:
        return
    notice = f"columns that are not read: {', '.join(map(brief, unread[:_HEADERS_SHOWN]))}"
    has_time = columns.is_stay_table or columns.positions.keys() & {"time", "slot"}
    for field in ("window", "pool") if has_time else ("time", "window", "pool"):
        guess = None if field in columns.positions else likeliest(field, unread)
        if guess:
            yield f"{notice}; if {brief(guess)} is the {field}, give --columns {field}={guess[:60]}"
            return
    yield f"{notice}; --columns maps a header to a field"


def missing_columns(survey: Survey, log: Path) -> StreamWsError:
    return StreamWsError(f"no column for {', '.join(survey.missing()) or 'a field'}; {survey.advice(str(log))}")


def _positions(names: list[str], given: Mapping[str, str]) -> dict[str, int]:
    positions = {}
    taken = set(map(plain, given.values()))
    for field in (*FIELDS, *POOL_SETTINGS, "date"):
        if field in given:
            wanted = [plain(given[field])]
        else:
            wanted = [name for name in _plain_names(field) if name not in taken]
        name = next((name for name in wanted if name and name in names), None)
        if name:
            positions[field] = names.index(name)
    return positions


@cache
def _plain_names(field: str) -> list[str]:
    return [plain(name) for name in (field, *_SYNONYMS.get(field, ()))]
