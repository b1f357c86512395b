"""Kafka client properties from `-X` flags and files. Errors never quote a line, which may be a secret."""

import re
from collections.abc import Iterable
from pathlib import Path

from stream_ws.errors import StreamWsError

_PROPERTY = re.compile(r"\s*([a-z][a-z0-9._]*)\s*=(.*)", re.DOTALL)


def read_properties(file: Path | None, flags: Iterable[str]) -> dict[str, str]:
    """`key=value` lines from a file, in which `#` starts a comment line, overridden by flags."""
    properties: dict[str, str] = {}
    if file:
        try:
            lines = file.read_text(encoding="utf-8-sig").split("\n")
        except UnicodeDecodeError:
            raise StreamWsError(f"{file} is not UTF-8 text") from None
        for number, line in enumerate(lines, 1):
            if line.strip() and not line.lstrip().startswith(("#", "!")):
                key, value = _split(line, f"line {number} of {file}")
                properties[key] = value
    for number, flag in enumerate(flags, 1):
        key, value = _split(flag, f"-X number {number}")
        properties[key] = value
    return properties


def _split(text: str, where: str) -> tuple[str, str]:
    match = _PROPERTY.fullmatch(text)
    if not match:
        raise StreamWsError(f"{where} is not of the form key=value")
    return match[1], match[2].strip()
