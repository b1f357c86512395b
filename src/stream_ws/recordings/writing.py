"""Output files that appear whole or not at all."""

import gzip
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from stream_ws.errors import StreamWsError
from stream_ws.recordings.source import STANDARD_STREAM


@contextmanager
def open_output(path: Path) -> Iterator[IO[bytes]]:
    """The file takes its name only if the body of the `with` succeeds. `-` is standard output; `.gz` is zipped."""
    try:
        if path == STANDARD_STREAM:
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        elif path.exists() and not path.is_file():  # A pipe or a device cannot be replaced.
            with path.open("wb") as device:
                yield device
        elif path.suffix == ".gz":
            with _draft(path.resolve()) as file, gzip.GzipFile("", "wb", 6, file, mtime=0) as zipped:
                yield cast(IO[bytes], zipped)
        else:
            with _draft(path.resolve()) as file:
                yield file
    except BrokenPipeError:
        raise
    except OSError as error:
        name = "standard output" if path == STANDARD_STREAM else path
        raise StreamWsError(f"cannot write {name}: {error.strerror or error}") from None


@contextmanager
def _draft(path: Path) -> Iterator[IO[bytes]]:
    draft = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.part")
    try:
        with draft.open("xb") as file:
            if path.exists():
                shutil.copymode(path, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def check_distinct(*paths: Path | None) -> None:
    """Refuse to write over the input, or twice to one file."""
    files = [path.resolve() for path in paths if path and path != STANDARD_STREAM and not path.is_char_device()]
    for file in files:
        if files.count(file) > 1:
            raise StreamWsError(f"{file} is named twice, and would be overwritten")
