"""Topics as Kafka's console consumer prints them: a record a line, perhaps after its timestamp, headers and key.

`kcat -K` and `mosquitto_sub -v` print the same shape, with another separator.
"""

import re
from collections.abc import Iterator
from typing import TextIO

from stream_ws.processing.mapping.envelopes import ForeignRecord
from stream_ws.recordings.json_items import TOOL_MESSAGE, numbered_lines
from stream_ws.recordings.options import LogOptions

_LINES_INSPECTED = 50
_LONGEST_INSPECTED = 2000  # characters of a line
_DETAIL = re.compile(
    r"(?:Create|LogAppend)Time:(-?[0-9]{1,19})|NO_TIMESTAMP|NO_HEADERS|(?:Partition|Offset|Delivery|Epoch):\w+"
)
_REGISTRY_PREFIX = re.compile(r'\x00\x00.{3}(?=[{\["])', re.DOTALL)
_KEY_AND_VALUE = re.compile(r'(?P<key>"[^"]*"|[^\s{\[]*?)(?P<separator> ?[-:|,;= ] ?)(?P<value>\{\s*".*\}|null)')
_AFTER_TAB = re.compile(r"[^\s,:]\t\{.*\}$|^\t\{.*\}$")


def is_dump(head: str, options: LogOptions) -> bool:
    """A dump of bare JSON values does not count, since it is JSON Lines."""
    lines = [line.rstrip() for line in head.split("\n")[:_LINES_INSPECTED]]
    lines = [line for line in lines if line and not TOOL_MESSAGE.match(line)]
    if "@value" in options.columns.values():
        return bool(lines) and not lines[0].startswith(("{", "["))
    if _REGISTRY_PREFIX.search(head[:_LONGEST_INSPECTED]):
        return True
    return sum(map(_looks_dumped, lines)) > len(lines) / 2


def dumped_records(stream: TextIO) -> Iterator[tuple[int, ForeignRecord]]:
    carried = ""
    for number, raw in numbered_lines(stream):
        line = carried + raw.decode(errors="surrogateescape")
        carried = ""
        if line.endswith("\0\0\0\0"):  # The prefix of schema 10 or 13 ends in a line break.
            carried = line + "\n"
        elif not TOOL_MESSAGE.match(line):
            yield number, _record(_REGISTRY_PREFIX.sub("", line))


def _looks_dumped(line: str) -> bool:
    line = line if len(line) <= _LONGEST_INSPECTED else line[:_LONGEST_INSPECTED] + line[-1]
    return bool(_DETAIL.match(line) or _AFTER_TAB.search(line) or _KEY_AND_VALUE.fullmatch(line))


def _record(line: str) -> ForeignRecord:
    *cells, value = _cells(line)
    timestamp = None
    others = []
    for cell in cells:
        detail = _DETAIL.fullmatch(cell)
        if detail is None:
            others.append(cell)
        elif detail[1]:
            timestamp = int(detail[1])
    key = others.pop() if others else "null"
    pairs = (header.partition(":") for cell in others for header in cell.split(","))
    headers = {name: text for name, _, text in pairs}
    return ForeignRecord(_bytes_or_none(value), _bytes_or_none(key), timestamp, headers)


def _cells(line: str) -> list[str]:
    """The separator is a tab unless the user chose another, which is then whatever follows a detail or a key."""
    if "\t" in line:
        return line.split("\t")
    if line.startswith(("{", "[")):
        return [line]
    details = []
    detail = _DETAIL.match(line)
    while detail:
        details.append(detail[0])
        line = line[detail.end() :].lstrip("-:|,;= ")
        detail = _DETAIL.match(line)
    keyed = _KEY_AND_VALUE.fullmatch(line)
    if keyed:
        return [*details, keyed["key"], keyed["value"]]
    return [*details, *([line] if line.startswith(("{", "[")) else line.split(" ", 1))]


def _bytes_or_none(cell: str) -> bytes | None:
    return None if cell == "null" else cell.encode(errors="surrogateescape")
