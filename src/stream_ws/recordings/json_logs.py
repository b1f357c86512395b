"""Event logs in JSON: one event a line, or an array of them. Both are read as a stream, an event at a time."""

import re
from collections.abc import Iterator
from functools import partial
from typing import TextIO

from stream_ws.errors import StreamWsError
from stream_ws.processing.events import MAX_EVENT_BYTES, decode_event
from stream_ws.recordings.entries import BadRow, Entry, LoggedEvent
from stream_ws.scheduling.limits import Refusal

_LONGEST = 64 * MAX_EVENT_BYTES  # of what is ever held of one event
_TOKEN = re.compile(r'"[^"\\]*+(?:\\.[^"\\]*+)*+(?:"|\\?\Z)|[][{},]', re.DOTALL)


def numbered_lines(stream: TextIO) -> Iterator[tuple[int, bytes]]:
    """The lines that are not blank. An endless one is cut, well past the size of any event."""
    read_line = partial(stream.readline, _LONGEST)
    for number, line in enumerate(iter(read_line, ""), 1):
        rest = line
        while len(rest) == _LONGEST and not rest.endswith("\n"):
            rest = read_line()
        if line := line.strip(" \t\n\ufeff\x1a"):
            yield number, line.encode(errors="surrogateescape")


def array_items(stream: TextIO) -> Iterator[tuple[int, bytes]]:
    """The items of a JSON array, unparsed, so that one bad item spoils no other."""
    pending, line, depth, scanned = "", 1, 0, 0
    while chunk := stream.read(MAX_EVENT_BYTES):
        pending += chunk
        start = 0
        for token in _TOKEN.finditer(pending, scanned):
            mark = token[0]
            if mark[0] == '"' and token.end() == len(pending):
                break  # the string may go on in the next chunk
            scanned = token.end()
            if depth == 0 or (depth == 1 and mark in ",]"):
                piece = pending[start : token.start()]
                if depth == 0 and (mark != "[" or piece.strip()):
                    raise StreamWsError(f"line {line + piece.count(chr(10))}: text outside the JSON array")
                if item := piece.strip():
                    yield line + piece.count("\n", 0, piece.index(item[0])), item.encode(errors="surrogateescape")
                line += piece.count("\n")
                start = scanned
            depth += (mark in "[{") - (mark in "]}")
        pending, scanned = pending[start:], scanned - start
        if len(pending) > _LONGEST:
            raise StreamWsError(f"line {line}: an item of the JSON array does not end; an event's limit is 64 KiB")
    if depth or pending.strip():
        problem = "the JSON array is cut short" if depth else "text outside the JSON array"
        raise StreamWsError(f"line {line + pending.rstrip().count(chr(10))}: {problem}")


def json_entries(items: Iterator[tuple[int, bytes]], slot_length: int) -> Iterator[Entry]:
    for line, raw in items:
        try:
            yield LoggedEvent(line, decode_event(raw, slot_length))
        except Refusal as refusal:
            yield BadRow(line, str(refusal))
