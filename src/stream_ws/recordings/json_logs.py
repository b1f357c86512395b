"""Logs of JSON records: our own events, other systems' records, or the rows of a stay table."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain

from stream_ws.processing.events import WireEvent, decode_wire
from stream_ws.processing.mapping.envelopes import ForeignRecord, Opened, open_record
from stream_ws.processing.mapping.fields import RecordFields
from stream_ws.processing.mapping.paths import leaves
from stream_ws.processing.mapping.survey import Survey
from stream_ws.processing.mapping.translator import Translator
from stream_ws.processing.mapping.values import means_no_time
from stream_ws.recordings.entries import BadRow, Parsed, Row, WrittenEvent
from stream_ws.recordings.json_items import TOOL_MESSAGE, Items
from stream_ws.recordings.options import LogOptions
from stream_ws.scheduling.refusals import Refusal

_SAMPLE_RECORDS = 1000
_SAMPLE_BYTES = 16 * 2**20
_CLOSELY_READ_LINES = 20  # Even our own events are translated this far, so that what looks odd gets its notice.
_STAY_FIELDS = ("client", "arrival", "departure", "window", "pool", "stay", "lease")


def parse_json_log(items: Items, options: LogOptions) -> Parsed:
    first = next(items, None)
    if first is None:
        return Parsed(iter(()))
    items = chain([first], items)
    reader = _RecordReader(options)
    if _is_row_of_stay_table(ForeignRecord(first[1]), options):
        return Parsed(reader.stays(items), reader.survey)
    return Parsed(reader.events(items), reader.survey)


def parse_records(records: Iterable[tuple[int, ForeignRecord]], options: LogOptions) -> Parsed:
    reader = _RecordReader(options)
    return Parsed((row for line, record in records for row in reader.translate(line, record)), reader.survey)


class _RecordReader:
    def __init__(self, options: LogOptions) -> None:
        self._options = options
        self._translator = Translator(options, options.notify, keys_are_pools=True)
        self._sample: list[ForeignRecord] = []
        self._sample_bytes = 0

    def events(self, items: Items) -> Iterator[Row]:
        """An event of ours that lacks nothing skips the translator, which would only hand it back, and slowly."""
        options = self._options
        has_rules = any((options.columns, options.types, options.pool, options.time_unit, options.window_unit))
        for line, raw in items:
            if not has_rules and line > _CLOSELY_READ_LINES:
                try:
                    wire = decode_wire(raw)
                except Refusal:
                    pass
                else:
                    is_complete = wire.client and (wire.window or wire.type == "departure")
                    if is_complete and not (isinstance(wire.time, str) and means_no_time(wire.time)):
                        yield WrittenEvent(line, wire)
                        continue
            if raw.startswith(b"{") or not TOOL_MESSAGE.match(raw.decode(errors="replace")):
                yield from self.translate(line, ForeignRecord(raw))

    def translate(self, line: int, record: ForeignRecord) -> Iterator[Row]:
        self._keep_in_sample(record)
        for result in self._translator.translate(record):
            if isinstance(result, WireEvent):
                yield WrittenEvent(line, result)
            elif isinstance(result, Refusal):
                yield BadRow(line, str(result))
            else:
                yield result

    def stays(self, items: Items) -> Iterator[Row]:
        from stream_ws.recordings.cells import CellReader, Cells

        rows: list[Cells | BadRow] = []
        for line, raw in items:
            record = ForeignRecord(raw)
            self._keep_in_sample(record)
            try:
                rows += [Cells(line, self._cells(item)) for item in open_record(record, self._options)]
            except Refusal as refusal:
                rows.append(BadRow(line, str(refusal)))
        return CellReader(rows, self._options, ".").stays(rows)

    def survey(self) -> Survey:
        survey = Survey(self._options, "fields")
        for record in self._sample:
            with suppress(Refusal):
                for item in open_record(record, self._options):
                    survey.add(_named_values(item))
        return survey

    def _cells(self, item: Opened) -> dict[str, str]:
        fields = RecordFields(item, self._options, self._options.notify)
        return {name: fields.text(name) for name in _STAY_FIELDS}

    def _keep_in_sample(self, record: ForeignRecord) -> None:
        if len(self._sample) < _SAMPLE_RECORDS and self._sample_bytes < _SAMPLE_BYTES:
            self._sample.append(record)
            self._sample_bytes += len(record.value or b"")


def _is_row_of_stay_table(record: ForeignRecord, options: LogOptions) -> bool:
    """A row in an envelope is news about a stay, as on a topic. Only a bare one tells the whole of it."""
    try:
        item = open_record(record, options)[0]
        return not item.envelopes and RecordFields(item, options, options.notify).describes_stay()
    except Refusal:
        return False


def _named_values(item: Opened) -> Iterator[tuple[str, object]]:
    yield from leaves(item.body)
    if item.type is not None:  # A CloudEvent's attributes may be all that says what happened, and to whom.
        attributes = next(envelope for envelope in item.envelopes if "type" in envelope)
        yield from ((name, attributes[name]) for name in ("type", "subject", "time") if name in attributes)
    if item.change:
        yield "op", item.change
    if item.record.key:
        yield "@key", item.record.key.decode(errors="replace")
