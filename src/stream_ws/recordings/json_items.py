"""Cutting a JSON file into its records, unparsed, so that one bad record spoils no other and none is held for long."""

import codecs
import re
from collections.abc import Iterator
from functools import partial
from itertools import compress, repeat
from typing import TextIO

from stream_ws.errors import StreamWsError
from stream_ws.processing.mapping.envelopes import MAX_RECORD_BYTES
from stream_ws.recordings.source import Text

_CHUNK = 1 << 16
_PADDING = b" \t\x1a\x1e"  # with DOS's end of file, and the separator of a JSON text sequence
_TOKEN = re.compile(r'"[^"\\]*+(?:\\.[^"\\]*+)*+(?:"|\\?\Z)|[][{},]', re.DOTALL)
# What Kafka's console consumer and kcat print among the records, if their standard error is saved too.
TOOL_MESSAGE = re.compile(r"Processed a total of [0-9]+ messages|% (?:Reached end|Waiting|Group|Auto-selecting)")

Items = Iterator[tuple[int, bytes]]  # each with the line on which it begins


def json_items(text: Text) -> Items | None:
    """None if the file is not JSON."""
    lines = [line for line in map(str.strip, text.head.split("\n")) if line]
    if not lines:
        return numbered_lines(text.stream)
    first, others = lines[0], lines[1:100]
    is_one_array = first.startswith("[") and not (first.endswith("]") and others)
    is_indented = first == "{" and bool(others) and others[0].startswith('"')
    if is_one_array or is_indented:
        return array_items(text.stream)
    # A first line that is broken does not make the file something else.
    if first.startswith("{") or any(line.startswith(('{"', '[{"')) for line in (first, *others)):
        return numbered_lines(text.stream)
    return None


def numbered_lines(stream: TextIO) -> Items:
    """The lines that are not blank. An endless one is cut, past the size of any record."""
    # A pipe may be a live feed, so there each line is passed on as it comes.
    read = partial(stream.read if stream.seekable() else stream.readline, _CHUNK)
    count = 0
    unfinished = b""
    is_at_end = False
    while not is_at_end:
        chunk = read()
        is_at_end = not chunk
        if len(unfinished) > MAX_RECORD_BYTES and chunk and "\n" not in chunk:
            continue
        data = unfinished + chunk.encode(errors="surrogateescape")
        if codecs.BOM_UTF8 in data:  # Files that were joined have a mark in the middle.
            data = data.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
        lines = data.split(b"\n")
        unfinished = b"" if is_at_end else lines.pop()
        stripped = list(map(bytes.strip, lines, repeat(_PADDING)))
        yield from compress(enumerate(stripped, count + 1), stripped)
        count += len(lines)


def array_items(stream: TextIO) -> Items:
    """The items of JSON arrays, or objects that follow one another and may each take many lines."""
    pending = ""  # what has been read since the end of the last item
    scanned = 0  # how much of that has been searched for tokens
    line = 1  # on which `pending` begins
    depth = 0
    in_array = False
    for chunk in iter(partial(stream.read, _CHUNK), ""):
        pending += chunk
        start = 0
        for token in _TOKEN.finditer(pending, scanned):
            mark = token[0]
            if mark[0] == '"' and token.end() == len(pending):
                break  # The string may go on in the next chunk.
            scanned = token.end()
            if depth == 0:
                gap = pending[start : token.start()]
                line += gap.count("\n")
                if mark not in "[{" or gap.strip():
                    raise StreamWsError(f"line {line}: text outside the JSON array or object")
                in_array = mark == "["
                start = scanned if in_array else token.start()
            elif depth == 1 and mark in (",]" if in_array else "}"):
                piece = pending[start : token.start() if in_array else scanned]
                item = piece.strip()
                if item:
                    yield line + piece.count("\n", 0, piece.index(item[0])), item.encode(errors="surrogateescape")
                line += piece.count("\n")
                start = scanned
            depth += (mark in "[{") - (mark in "]}")
        pending = pending[start:]
        scanned -= start
        if len(pending) > MAX_RECORD_BYTES:
            raise StreamWsError(f"line {line}: an item of the JSON array does not end; a record's limit is 4 MiB")
    if depth or pending.strip():
        problem = "the JSON is cut short" if depth else "text outside the JSON array or object"
        last_line = line + pending.rstrip().count("\n")
        raise StreamWsError(f"line {last_line}: {problem}")
