"""Which of a table's headers hold the fields that we need."""

import re
import shlex
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from stream_ws.errors import StreamWsError
from stream_ws.scheduling.limits import brief

STAY_FIELDS = ("client", "arrival", "departure", "window")
EVENT_FIELDS = ("type", "client", "window")
FIELDS = ("client", "arrival", "departure", "window", "pool", "type", "slot", "time")
PAPER_NAMES = dict(zip(STAY_FIELDS, ("id", "t_arrive", "t_leave", "size"), strict=True))
_GTFS_NAMES = dict(zip(STAY_FIELDS, ("trip_id", "start_time", "end_time", "headway_secs"), strict=True))
# Only for suggesting a --columns: nothing is read on the strength of these.
_HINTS = {
    "client": "client|name|device|sensor|job|trip|id",
    "arrival": "arriv|start|begin|from|join|since|^in$|^on$",
    "departure": "depart|leav|left|end|stop|until|^to$|^out$|^off$",
    "window": "window|period|interval|headway|every|cycle|deadline|size|freq",
    "type": "type|kind|event|action",
}


class Columns(NamedTuple):
    is_stay_table: bool
    positions: dict[str, int]  # in a row, by field


def plain(header: str) -> str:
    """A header without what people vary: letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", header).casefold()


def parse_columns(text: str) -> dict[str, str]:
    """`client=trip_id,window=headway_secs` as a mapping."""
    mapping = {}
    for pair in filter(None, re.split(r",(?=[^,]*=)", text)):
        field, _, header = (part.strip() for part in pair.partition("="))
        if field.lower() not in FIELDS or not header:
            raise StreamWsError(
                f"--columns takes FIELD=HEADER, where FIELD is one of {', '.join(FIELDS)}; not {pair!r}"
            )
        mapping[field.lower()] = header
    return mapping


def match_columns(headers: Sequence[str], chosen: Mapping[str, str]) -> Columns | None:
    """None if this row lacks a header that is needed."""
    names = list(map(plain, headers))
    for known in ({}, _GTFS_NAMES, PAPER_NAMES):
        wanted = {field: plain(chosen.get(field) or known.get(field, field)) for field in FIELDS}
        index = {field: names.index(name) for field, name in wanted.items() if name in names}
        is_stay_table = index.keys() >= {*STAY_FIELDS}
        if (is_stay_table or index.keys() >= {*EVENT_FIELDS}) and index.keys() >= chosen.keys():
            if not is_stay_table and "arrival" in index:
                continue  # a stay table that lacks a column, and happens to have one called "type"
            used = (*STAY_FIELDS, "pool") if is_stay_table else (*EVENT_FIELDS, "pool", "slot", "time")
            index = {field: position for field, position in index.items() if field in used}
            for position in index.values():
                if names.count(names[position]) > 1:
                    raise StreamWsError(f"two columns are called {brief(headers[position])}; rename one")
            return Columns(is_stay_table, index)
    return None


def missing_columns(headers: Sequence[str], chosen: Mapping[str, str]) -> StreamWsError:
    by_name = {plain(header): header.strip() for header in headers if plain(header)}
    is_event_log = plain(chosen.get("type", "type")) in by_name and "arrival" not in by_name
    fields = dict.fromkeys((*(EVENT_FIELDS if is_event_log else STAY_FIELDS), *chosen))
    wanted = {field: chosen.get(field, field) for field in fields}
    missing = [field for field, header in wanted.items() if plain(header) not in by_name]
    unused = {name: header for name, header in by_name.items() if name not in map(plain, wanted.values())}
    guesses = dict(chosen)
    for field in reversed(missing):  # the client's hint is the vaguest, so it picks last
        name = next((name for name in unused if re.search(_HINTS.get(field, field), name)), None)
        guesses[field] = unused.pop(name) if name else "HEADER"
    suggestion = ",".join(f"{field}={guesses[field][:60]}" for field in FIELDS if field in guesses)
    found = ", ".join(map(brief, list(by_name.values())[:20])) or "none"
    return StreamWsError(
        f"no column for {', '.join(wanted[field] for field in missing)}; the headers are {found}; "
        f"try --columns {shlex.quote(suggestion)}"
    )
