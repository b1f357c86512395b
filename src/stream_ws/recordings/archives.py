"""The log inside a gzip file or a zip archive, such as a GTFS feed."""

import gzip
import io
import zipfile
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import IO, cast

from stream_ws.errors import StreamWsError
from stream_ws.scheduling.limits import brief

_GZIP = b"\x1f\x8b"
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_WORKBOOK_MEMBERS = {"[Content_Types].xml", "content.xml"}
_GTFS_TABLE = "frequencies.txt"
_ENCRYPTED = 0x1  # among a member's flags


def unpacked(file: IO[bytes], notify: Callable[[str], None]) -> tuple[IO[bytes], int]:
    """The log's bytes, unpacked as they are read, and the size that they have in `file`."""
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    magic = file.read(4)
    file.seek(0)
    if magic.startswith(_GZIP):
        return cast(IO[bytes], gzip.GzipFile(fileobj=file, mode="rb")), size
    if magic == _OLD_WORKBOOK:
        raise StreamWsError("it is an Excel workbook, not a log; save it as CSV")
    if magic not in _ZIP:
        return file, size
    try:
        archive = zipfile.ZipFile(file)
        member = _log_in(archive)
        notify(f"reading {brief(member.filename)} from the zip archive")
        return archive.open(member), min(member.compress_size, size)
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise StreamWsError(
            f"it is a zip archive or an Excel workbook that is cut short or damaged ({error})"
        ) from None


def _log_in(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    if _WORKBOOK_MEMBERS & set(archive.namelist()):
        raise StreamWsError("it is an Excel workbook or another office document, not a log; save it as CSV")
    members = [member for member in archive.infolist() if not member.is_dir() and not _name(member).startswith(".")]
    candidates = [member for member in members if _name(member).lower() == _GTFS_TABLE] or members
    if len(candidates) != 1:
        names = ", ".join(brief(member.filename) for member in candidates[:20]) or "nothing"
        raise StreamWsError(
            f"a zip archive must hold one log, or be a GTFS feed with one {_GTFS_TABLE}; this one holds {names}"
        )
    (member,) = candidates
    # Python unpacks the other methods without a bound on memory, so a bomb could not be refused in time.
    if member.flag_bits & _ENCRYPTED or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise StreamWsError(
            f"{brief(member.filename)} is encrypted, or packed otherwise than by deflate; unzip it first"
        )
    return member


def _name(member: zipfile.ZipInfo) -> str:
    return PurePosixPath(member.filename.replace("\\", "/")).name
