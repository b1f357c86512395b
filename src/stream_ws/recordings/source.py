"""A file or standard input as text: unpacked if it is gzip or zip, and in whatever encoding it was saved."""

import codecs
import gzip
import io
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple, TextIO, cast

from stream_ws.errors import StreamWsError
from stream_ws.recordings.archives import unpacked
from stream_ws.recordings.encoding import detect_encoding, marked_encoding
from stream_ws.recordings.options import LogOptions

STANDARD_STREAM = Path("-")
HEAD = 1 << 18
# Logs shrink some 10 to 50 times, and deflate's limit is about 1000.
BOMB_BYTES, BOMB_RATIO = 32 * 2**20, 250


class Text(NamedTuple):
    stream: TextIO  # It is seekable unless it is JSON Lines from a pipe. Bytes that cannot be decoded are surrogates.
    head: str  # The start of the text, by which its form is told.
    path: Path = STANDARD_STREAM


def display_name(path: Path) -> str:
    return "standard input" if path == STANDARD_STREAM else str(path)


@contextmanager
def open_text(path: Path, options: LogOptions) -> Iterator[Text]:
    """Any failure to read, here or in the body of the `with`, becomes an error that names the file."""
    try:
        with ExitStack() as stack:
            raw = sys.stdin.buffer if path == STANDARD_STREAM else stack.enter_context(path.open("rb"))
            yield _decoded(cast(io.BufferedReader, raw), options, stack)._replace(path=path)
    except StreamWsError as error:
        raise StreamWsError(f"{display_name(path)}: {error}") from None
    except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile) as error:
        raise StreamWsError(f"{display_name(path)}: the zipped data is cut short or damaged ({error})") from None
    except UnicodeError as error:
        raise StreamWsError(f"{display_name(path)}: cannot be decoded ({error}); see --encoding") from None
    except OSError as error:
        raise StreamWsError(f"cannot read {display_name(path)}: {error.strerror or error}") from None


def _decoded(raw: io.BufferedReader, options: LogOptions, stack: ExitStack) -> Text:
    file: IO[bytes] = raw
    if not raw.seekable():
        first = raw.peek(HEAD)
        is_json_lines = first.startswith(b'{"') and b"}\t" not in first  # A tab may part a JSON key from its value.
        if is_json_lines and not options.encoding and not marked_encoding(first):
            # JSON Lines are passed on as they come, so that a pipe can be a live feed.
            return Text(_wrap(raw, "utf-8", stack), head="{}")
        file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        shutil.copyfileobj(raw, file)
    file, zipped_size = unpacked(file, options.notify)
    head = _peek(file)
    chunks = _chunks(file, limit=max(BOMB_BYTES, BOMB_RATIO * zipped_size))
    if options.encoding:
        deque(chunks, maxlen=0)  # Read it through all the same, so that a bomb is refused before any event is used.
    encoding = options.encoding or detect_encoding(head, chunks, options.notify)
    file.seek(0)
    stream = _wrap(file, encoding, stack)
    text = stream.read(HEAD)
    stream.seek(0)
    return Text(stream, text.lstrip("\ufeff"))


def _wrap(file: IO[bytes], encoding: str, stack: ExitStack) -> TextIO:
    try:
        is_utf8 = codecs.lookup(encoding).name == "utf-8"
        stream = io.TextIOWrapper(file, "utf-8-sig" if is_utf8 else encoding, "surrogateescape")
    except LookupError:
        raise StreamWsError(f"unknown encoding {encoding!r}") from None
    stack.callback(stream.detach)  # Otherwise it would close standard input.
    return stream


def _peek(file: IO[bytes]) -> bytes:
    file.seek(0)
    head = file.read(1024)
    file.seek(0)
    return head


def _chunks(file: IO[bytes], limit: int) -> Iterator[bytes]:
    for chunk in iter(partial(file.read, 1 << 20), b""):
        if file.tell() > limit:
            raise StreamWsError(
                f"it unzips to over {BOMB_RATIO} times its size, like a zip or gzip bomb; "
                "if it is a true log, unzip it first"
            )
        yield chunk
