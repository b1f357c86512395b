"""A gateway's settings. This module imports no web framework, so the command line can load it without the extra."""

import ipaddress
from dataclasses import dataclass, field
from pathlib import Path

from stream_ws.errors import StreamWsError

DEFAULT_PORT = 8464
MAX_BODY_BYTES = 16 * 1024


@dataclass(frozen=True)
class GatewaySettings:
    host: str = "127.0.0.1"
    port: int = DEFAULT_PORT  # With 0, the system picks one.
    token: str | None = field(default=None, repr=False)
    timeout: float = 10.0  # A PUT or a DELETE waits this many seconds for a worker.
    max_waiting: int = 512
    max_streams: int = 256
    slot: str | None = None  # This is the slot length where no table states it.

    def __post_init__(self) -> None:
        if not self.token and not is_loopback(self.host):
            raise StreamWsError(
                f"other machines can reach --host {self.host!r}, so the gateway needs a token: give --token-file"
            )


def is_loopback(host: str) -> bool:
    """Whether the name can mean only this machine. It is never looked up, since its owner could change the answer."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower().removesuffix(".") == "localhost"


def read_token(path: Path) -> str:
    token = path.read_bytes().decode("utf-8-sig", errors="replace").strip()
    if not token:
        raise StreamWsError(f"the token file {path} is empty")
    if not (token.isascii() and token.isprintable()):
        raise StreamWsError(f"the token file {path} must hold one line of ASCII text, which an HTTP header can carry")
    return token
