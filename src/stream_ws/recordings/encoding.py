"""Which encoding a file is in."""

import codecs
import re
from collections.abc import Callable, Iterable

from stream_ws.errors import StreamWsError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding=["']([A-Za-z0-9_-]+)""")
UNDECODED = re.compile("[\udc80-\udcff]")
_DECODED = re.compile("[\x80-\udc7f\udd00-\U0010ffff]")
# Western text has an accent here and there. Long runs of high bytes, or these rare ones, mean another code page.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d\xfe\xff]")
# A dump of a topic may hold a schema registry's prefix, or Avro. Those bytes say nothing about the text around them.
_BINARY_RECORD = re.compile(rb"\x00\x00|\\u0000")
_SAMPLE = 1 << 16


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes give away."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    pairs = len(head[:200]) // 2
    if pairs and head[1:200:2].count(0) > pairs / 2 > head[:200:2].count(0):
        return "utf-16-le"
    if pairs and head[:200:2].count(0) > pairs / 2 > head[1:200:2].count(0):
        return "utf-16-be"
    return None


def detect_encoding(head: bytes, chunks: Iterable[bytes], notify: Callable[[str], None]) -> str:
    """Reads all of `chunks`. A file that is UTF-8 in part is UTF-8 with bad rows, which are then reported as such."""
    decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    sample = b""  # the lines that are not ASCII
    some_utf8 = False
    for chunk in chunks:
        text = "" if some_utf8 else decoder.decode(chunk)
        if not text.isascii():
            some_utf8 = len(_DECODED.findall(text)) >= len(UNDECODED.findall(text)) / 4 and not sample
            if len(sample) < _SAMPLE:
                sample += b"\n".join(line for line in chunk.splitlines() if not line.isascii())
    marked = marked_encoding(head)
    if marked:
        return marked
    if some_utf8 or not sample or _BINARY_RECORD.search(head):
        return "utf-8"
    declared = _DECLARED.match(head)
    if declared and not declared[1].lower().startswith(b"utf"):
        return declared[1].decode()
    if not _NOT_WESTERN.search(sample):
        notify("not UTF-8, so read as Windows-1252; --encoding names another")
        return "cp1252"
    if head.lstrip().startswith((b"{", b"[")):  # JSON is UTF-8 by definition
        return "utf-8"
    from charset_normalizer import from_bytes

    guess = from_bytes(sample[:_SAMPLE]).best()
    hint = f", perhaps --encoding {guess.encoding}" if guess else ""
    raise StreamWsError(f"it is not UTF-8, UTF-16 or Windows-1252 text; name its encoding with --encoding{hint}")
