"""The options that say how to read a log."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated

from stream_ws.cli.declaring import option
from stream_ws.cli.options import DEFAULT_SLOT, Slot, slot_length
from stream_ws.cli.terminal import note
from stream_ws.recordings.columns import parse_columns
from stream_ws.recordings.options import DateOrder, DecimalMark, LogOptions

log_option = partial(option, rich_help_panel="Reading the log")


@dataclass
class ReadingOptions:
    slot: Slot = DEFAULT_SLOT
    columns: Annotated[
        str | None, log_option("--columns", "The headers of a table's columns.", metavar="FIELD=HEADER,...")
    ] = None
    encoding: Annotated[str | None, log_option("--encoding", "If it is not UTF-8, UTF-16 or Windows-1252.")] = None
    date_order: Annotated[DateOrder | None, log_option("--date-order", "How to read 03/04/2026.")] = None
    decimal: Annotated[DecimalMark | None, log_option("--decimal", "How to read 1,234 and 1.234.")] = None

    def log_options(self) -> LogOptions:
        columns = parse_columns(self.columns or "")
        return LogOptions(slot_length(self.slot), columns, self.encoding, self.date_order, self.decimal, note)
