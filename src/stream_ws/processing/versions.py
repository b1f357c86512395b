"""Decoding a stored value, which may have been written by a newer release, or not by stream-ws at all."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import msgspec
from msgspec import Struct

from stream_ws.errors import StreamWsError
from stream_ws.processing.fixed_settings import START_AFRESH
from stream_ws.scheduling.limits import brief
from stream_ws.scheduling.rows import FORMAT_VERSION


class _Versioned(Protocol):
    @property
    def version(self) -> int: ...


class _VersionAlone(Struct):
    version: int


Stored = TypeVar("Stored", bound=_Versioned)


def decode_stored(decode: Callable[[bytes], Stored], value: bytes, newest: int = FORMAT_VERSION) -> Stored:
    """Decode a value of the table, or raise a `StreamWsError` that tells a newer format from a damaged record."""
    try:
        stored = decode(value)
    except (ValueError, RecursionError) as error:
        # A newer format may have any shape, so look at the version alone before calling the record damaged.
        _check_version(_version_of(value), newest)
        raise damaged_table(f"a row that cannot be read ({error})") from None
    if stored.version > newest:
        _check_version(stored.version, newest)
    return stored


def damaged_table(what: str) -> StreamWsError:
    return StreamWsError(f"the table holds {what}: {START_AFRESH}")


def _version_of(value: bytes) -> int:
    try:
        return msgspec.json.decode(value, type=_VersionAlone).version
    except (ValueError, RecursionError):
        raise damaged_table(f"a record that is not a row, {brief(value)}") from None


def _check_version(version: int, newest: int) -> None:
    if version > newest:
        raise StreamWsError(
            f"the table has rows of format {version} and this release reads up to {newest}: upgrade stream-ws"
        )
