"""The options that say how to read other systems' records, in a log or on a topic."""

from dataclasses import dataclass, fields
from functools import partial
from typing import Annotated

from stream_ws.cli.declaring import option
from stream_ws.cli.options import DEFAULT_SLOT, Slot, slot_length
from stream_ws.cli.terminal import note
from stream_ws.errors import needs_extra
from stream_ws.processing.mapping.keys import KeyFormat
from stream_ws.processing.mapping.rules import FramedDecoder, Rules, WindowUnit, parse_types
from stream_ws.processing.mapping.values import TimeUnit
from stream_ws.recordings.columns import parse_columns
from stream_ws.recordings.options import DateOrder, DecimalMark, LogOptions

log_option = partial(option, rich_help_panel="Reading the log")
record_option = partial(option, rich_help_panel="Other systems' records")

KeyFormatOption = Annotated[KeyFormat, record_option("--key-format", "json takes the quotes off a record's key.")]
DeploymentSlot = Annotated[
    str | None, option("--slot", "The length of a slot. By default it is the deployment's.", metavar="DURATION")
]


@dataclass
class RecordOptions:
    columns: Annotated[
        str | None,
        record_option(
            "--columns", "Where a field is: a header, a dotted path, @key or @timestamp.", metavar="FIELD=PATH,..."
        ),
    ] = None
    types: Annotated[
        str | None,
        record_option(
            "--types", "The producer's words. Records of other types are skipped.", metavar="WORD=arrival,..."
        ),
    ] = None
    window: Annotated[str | None, record_option("--window", "For records that have none.", metavar="DURATION")] = None
    pool: Annotated[str | None, record_option("--pool", "For records that name none.", metavar="NAME")] = None
    time_unit: Annotated[
        TimeUnit | None, record_option("--time-unit", "Of times that are bare numbers. By default their size decides.")
    ] = None
    window_unit: Annotated[
        WindowUnit | None, record_option("--window-unit", "Of windows that are bare numbers, if they are not slots.")
    ] = None
    key_format: KeyFormatOption = KeyFormat.TEXT
    schema_registry: Annotated[
        str | None, record_option("--schema-registry", "For Avro and Protobuf values.", metavar="URL")
    ] = None

    def rules(self, slot_length: int, slot_is_known: bool = True) -> Rules:
        rules = Rules(
            slot_length,
            parse_columns(self.columns or ""),
            types=parse_types(self.types or ""),
            window=self.window,
            pool=self.pool,
            time_unit=self.time_unit,
            window_unit=self.window_unit,
            key_format=self.key_format,
            decode_framed=_registry_decoder(self.schema_registry),
            slot_is_known=slot_is_known,
        )
        rules.check_defaults()
        return rules


@dataclass
class FileOptions(RecordOptions):
    encoding: Annotated[str | None, log_option("--encoding", "If it is not UTF-8, UTF-16 or Windows-1252.")] = None
    date_order: Annotated[DateOrder | None, log_option("--date-order", "How to read 03/04/2026.")] = None
    decimal: Annotated[DecimalMark | None, log_option("--decimal", "How to read 1,234 and 1.234.")] = None

    def log_options_for(self, slot_length: int, slot_is_known: bool = True) -> LogOptions:
        rules = self.rules(slot_length, slot_is_known)
        shared = {field.name: getattr(rules, field.name) for field in fields(rules)}
        return LogOptions(
            **shared, encoding=self.encoding, date_order=self.date_order, decimal_mark=self.decimal, notify=note
        )


@dataclass
class ReadingOptions(FileOptions):
    slot: Slot = DEFAULT_SLOT

    def log_options(self) -> LogOptions:
        return self.log_options_for(slot_length(self.slot))


def _registry_decoder(url: str | None) -> FramedDecoder | None:
    if not url:
        return None
    with needs_extra("registry"):
        from stream_ws.kafka.registry.decoder import RegistryDecoder
    return RegistryDecoder(url).decode
