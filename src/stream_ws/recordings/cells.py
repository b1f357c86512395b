"""A table's cells as events and stays."""

from collections.abc import Iterable, Iterator
from decimal import Decimal
from functools import lru_cache
from typing import Any

import msgspec
from msgspec import Struct

from stream_ws.processing.events import WireEvent, decode_wire
from stream_ws.processing.mapping.event_types import Skipped
from stream_ws.processing.mapping.rules import CLIENT_TYPES
from stream_ws.processing.mapping.values import as_time, means_no_time, means_none
from stream_ws.processing.times import DAY, format_duration
from stream_ws.recordings.dates import clock_time
from stream_ws.recordings.entries import BadRow, Row, WrittenEvent
from stream_ws.recordings.notation import Notation
from stream_ws.recordings.options import LogOptions
from stream_ws.recordings.stays import Stay, stay_events
from stream_ws.scheduling.limits import brief, check_slot
from stream_ws.scheduling.refusals import Refusal

_MEASURES = ("arrival", "departure", "window", "slot", "time", "date")
_SQL_NULLS = ("NULL", "\\N")  # Only these count in a name, since a client or a pool may really be called "none".


class Cells(Struct, gc=False):
    """A row, by field. Cells are stripped, and a missing one is empty."""

    line: int
    fields: dict[str, str]


class CellReader:
    """It takes the rows twice: here to learn their notation, and then in `events` or `stays`."""

    def __init__(self, rows: Iterable[Cells | BadRow], options: LogOptions, usual_mark: str | None) -> None:
        self._options = options
        self._notation = Notation(_measures(rows), options, usual_mark)
        # A table has many rows, but few different type words and windows.
        self._type_of = lru_cache(maxsize=256)(options.type_of)
        self._duration = lru_cache(maxsize=4096)(self._parse_duration)

    def events(self, rows: Iterable[Cells | BadRow]) -> Iterator[Row]:
        for row in rows:
            try:
                yield row if isinstance(row, BadRow) else self._event(row)
            except Refusal as refusal:
                yield BadRow(row.line, str(refusal))

    def stays(self, rows: Iterable[Cells | BadRow], is_timetable: bool = False) -> Iterator[Row]:
        stays = []
        for row in rows:
            try:
                if isinstance(row, BadRow):
                    yield row
                else:
                    stays.append(self._stay(row, is_timetable))
            except Refusal as refusal:
                yield BadRow(row.line, str(refusal))
        if not self._options.slot_is_known:
            self._options.notify(
                "no worker has stated its slot length, so stays are put in order as if slots were 1s; "
                "their windows and times do not depend on that, and --slot gives another length"
            )
        yield from stay_events(stays)

    def _event(self, row: Cells) -> WrittenEvent | Skipped:
        fields = row.fields
        event_type: Any = self._type_of(fields["type"])
        if event_type is None:
            if self._options.types and fields["type"]:
                return Skipped(fields["type"])
            raise Refusal(f"type must be arrival or departure, not {brief(fields['type'])}; --types maps other words")
        wire = self._configuration(fields) if event_type == "configure" else WireEvent(event_type)
        self._fill_in_names(wire, fields)
        if event_type == "arrival":
            wire.window = self._slots_or_duration("window", self._window_cell(fields))
            if _has_lease(fields):
                wire.lease = self._lease_in_event_log(fields["lease"])
        slot = fields.get("slot", "")
        time = fields.get("time", "")
        if fields.get("date") and clock_time(time) is not None:  # The day and the time of day have a column each.
            time = f"{fields['date']} {time}"
        if slot and not means_none(slot):
            wire.slot = self._whole_number("slot", slot)
        elif time and not means_no_time(time):
            wire.time = as_time(self._notation.moment("time", time))
        return WrittenEvent(row.line, wire)

    def _configuration(self, fields: dict[str, str]) -> WireEvent:
        """An empty cell leaves a setting as it is, and NULL hands it back to the option."""
        settings: dict[str, object] = {"type": "configure"}
        for name in ("max_channels", "lease", "policy"):
            cell = fields.get(name, "")
            if cell.upper() in _SQL_NULLS:
                settings[name] = None
            elif name == "lease" and cell:
                settings[name] = self._lease_in_event_log(cell)
            elif cell:
                settings[name] = cell.lower() if self._notation.number(cell) is None else self._whole_number(name, cell)
        return decode_wire(msgspec.json.encode(settings))

    def _stay(self, row: Cells, is_timetable: bool) -> Stay:
        fields = row.fields
        wire = WireEvent("arrival")
        self._fill_in_names(wire, fields)
        wire.window = self._duration("window", self._window_cell(fields))
        if _has_lease(fields):
            length = self._notation.length(fields["lease"])
            wire.lease = fields["lease"].lower() if length is None else format_duration(length)
        arrival = self._notation.moment("arrival", "" if means_no_time(fields["arrival"]) else fields["arrival"])
        slot_length = self._options.slot_length
        event = self._options.resolve(wire)
        event.slot = arrival // slot_length
        check_slot(event.slot)
        wire.time = as_time(arrival)
        departure = self._departure(fields, arrival, is_timetable)
        if departure is None:
            return Stay(row.line, event, wire)
        departure = max(departure, (event.slot + 1) * slot_length)
        check_slot(departure // slot_length)
        return Stay(row.line, event, wire, departure // slot_length, as_time(departure))

    def _departure(self, fields: dict[str, str], arrival: int, is_timetable: bool) -> int | None:
        cell = fields["departure"]
        if means_no_time(cell):
            return None
        departure = 0 if cell == "-1" else self._notation.moment("departure", cell)
        runs_all_day = is_timetable and arrival == departure == 0
        if departure >= arrival and not runs_all_day:
            return departure
        if departure + DAY >= arrival and clock_time(cell) is not None and clock_time(fields["arrival"]) is not None:
            self._options.notify(
                "a stay that ends at an earlier time of day than it starts is taken to end the next day"
            )
            return departure + DAY
        if departure == 0 and arrival > 366 * DAY and clock_time(cell) is None:
            self._options.notify("a departure of 0, -1 or the first moment of 1970 is taken to mean that there is none")
            return None
        raise Refusal(f"departure {brief(cell)} is before arrival {brief(fields['arrival'])}")

    def _fill_in_names(self, wire: WireEvent, fields: dict[str, str]) -> None:
        pool = fields.get("pool")
        wire.pool = pool if pool and pool not in _SQL_NULLS else self._options.pool
        if wire.type in CLIENT_TYPES:
            wire.client = "" if fields["client"] in _SQL_NULLS else fields["client"]
            stay = fields.get("stay")
            if stay and not means_none(stay):
                wire.stay = stay

    def _window_cell(self, fields: dict[str, str]) -> str:
        cell = fields.get("window", "")
        if means_none(cell):
            if self._options.window is None:
                raise Refusal("no window; --window gives one to the rows that have none")
            return self._options.window
        if self._options.window_unit is None:
            return cell
        number = self._notation.number(cell)
        return cell if number is None else f"{Decimal(number):f}{self._options.window_unit}"

    def _lease_in_event_log(self, cell: str) -> int | str:
        """Text that is no length is passed on, since in a pool without leases the column is just an unknown one."""
        return cell.lower() if self._notation.length(cell) is None else self._slots_or_duration("lease", cell)

    def _slots_or_duration(self, field: str, cell: str) -> int | str:
        """In an event log a bare number counts slots. In a stay table it counts seconds."""
        number = self._notation.number(cell)
        return self._duration(field, cell) if number is None else int(number)

    def _parse_duration(self, field: str, cell: str) -> str:
        length = self._notation.length(cell)
        if length is None:
            raise Refusal(f"{field} {brief(cell)} is not a positive number or a duration")
        return format_duration(length)

    def _whole_number(self, field: str, cell: str) -> int:
        number = self._notation.number(cell)
        if number is None or number % 1:
            raise Refusal(f"{field} must be a whole number, at least 0, not {brief(cell)}")
        return int(number)


def _has_lease(fields: dict[str, str]) -> bool:
    cell = fields.get("lease")
    return bool(cell) and cell not in _SQL_NULLS


def _measures(rows: Iterable[Cells | BadRow]) -> Iterator[tuple[int, str]]:
    """The cells that could tell a table's decimal mark or its order of day and month."""
    for row in rows:
        if isinstance(row, Cells):
            for field in _MEASURES:
                cell = row.fields.get(field)
                if cell and not cell.isdigit() and not means_no_time(cell):
                    yield row.line, cell
