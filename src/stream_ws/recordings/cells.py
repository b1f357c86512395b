"""A table's cells as events and stays."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from stream_ws.processing.events import Event, WireEvent, resolve_event
from stream_ws.processing.times import SECOND, parse_duration, parse_instant
from stream_ws.recordings.dates import Dates, clock_time
from stream_ws.recordings.entries import BadRow, Entry, LoggedEvent
from stream_ws.recordings.numbers import Numbers
from stream_ws.recordings.options import LogOptions
from stream_ws.recordings.stays import Stay, stay_events
from stream_ws.scheduling.limits import Refusal, brief, check_slot

_MEASURES = ("arrival", "departure", "window", "slot", "time")


class Cells(NamedTuple):
    """A row, by field. Cells are stripped, and a missing one is empty."""

    line: int
    fields: dict[str, str]


class CellReader:
    """Reads the rows in the notation that a first pass over all of them reveals."""

    def __init__(self, rows: Iterable[Cells | BadRow], options: LogOptions, usual_mark: str | None) -> None:
        self._slot_length = options.slot_length
        self._numbers, self._dates = Numbers(options.decimal_mark), Dates(options.date_order)
        for row in rows:
            if isinstance(row, Cells):
                for field in _MEASURES:
                    if (cell := row.fields.get(field)) and not cell.isdigit():
                        self._numbers.observe(row.line, cell)
                        self._dates.observe(row.line, cell)
        self._numbers.settle(usual_mark)
        self._dates.settle()

    def events(self, rows: Iterable[Cells | BadRow]) -> Iterator[Entry]:
        for row in rows:
            try:
                yield row if isinstance(row, BadRow) else LoggedEvent(row.line, self._event(row.fields))
            except Refusal as refusal:
                yield BadRow(row.line, str(refusal))

    def stays(self, rows: Iterable[Cells | BadRow]) -> Iterator[Entry]:
        stays = []
        for row in rows:
            try:
                if isinstance(row, BadRow):
                    yield row
                else:
                    stays.append(self._stay(row))
            except Refusal as refusal:
                yield BadRow(row.line, str(refusal))
        yield from stay_events(stays)

    def _event(self, fields: dict[str, str]) -> Event:
        kind = fields["type"].lower()
        if kind not in ("arrival", "departure"):
            raise Refusal(f"type must be arrival or departure, not {brief(fields['type'])}")
        wire = WireEvent("arrival" if kind == "arrival" else "departure", fields["client"], fields.get("pool") or None)
        if kind == "arrival" and (cell := fields["window"]):
            number = self._numbers.parse(cell)
            wire.window = self._window(cell) if number is None else int(number)
        if cell := fields.get("slot", ""):
            if (number := self._numbers.parse(cell)) is None or number % 1:
                raise Refusal(f"slot must be a whole number, at least 0, not {brief(cell)}")
            wire.slot = int(number)
        elif cell := fields.get("time", ""):
            number = self._numbers.parse(cell)
            moment = self._moment("time", cell) if number is None else parse_instant(f"{number:.9f}")
            wire.slot = moment // self._slot_length
        return resolve_event(wire, self._slot_length)

    def _stay(self, row: Cells) -> Stay:
        fields = row.fields
        window, arrival = self._window(fields["window"]), self._moment("arrival", fields["arrival"])
        wire = WireEvent("arrival", fields["client"], fields.get("pool") or None, window, arrival // self._slot_length)
        event = resolve_event(wire, self._slot_length)
        if not fields["departure"]:
            return Stay(row.line, event, None)
        departure = self._moment("departure", fields["departure"])
        if departure < arrival:
            raise Refusal(f"departure {brief(fields['departure'])} is before arrival {brief(fields['arrival'])}")
        end = max(departure, arrival + self._slot_length) // self._slot_length
        check_slot(end)
        return Stay(row.line, event, end)

    def _window(self, cell: str) -> int:
        if (length := self._length(cell)) is None:
            raise Refusal(f"window {brief(cell)} is not a positive number or a duration" if cell else "no window")
        if length < self._slot_length:
            raise Refusal(f"window {brief(cell)} is shorter than one slot")
        return length // self._slot_length

    def _moment(self, field: str, cell: str) -> int:
        if not cell:
            raise Refusal(f"no {field}")
        try:
            length = self._length(cell)
            moment = self._dates.parse(cell) if length is None else length
            if moment < 0:
                raise Refusal(f"{brief(cell)} is before 1970")
        except Refusal as refusal:
            raise Refusal(f"{field} {refusal}") from None
        return moment

    def _length(self, cell: str) -> int | None:
        """Nanoseconds of a number of seconds, H:MM:SS or a duration."""
        if cell.isdigit() and cell.isascii() and len(cell) < 20:
            return int(cell) * SECOND
        if (time := clock_time(cell)) is not None:
            return time
        if (number := self._numbers.parse(cell)) is not None:
            return int(number * SECOND)
        with suppress(Refusal):
            return parse_duration(re.sub(r",(?![0-9]{3})", ".", cell))
        return None
