"""Names in paths. Any name works if it is percent-encoded as UTF-8, slashes included."""

from urllib.parse import unquote_to_bytes

from starlette.types import ASGIApp, Receive, Scope, Send

from stream_ws.gateway.problems import Problem
from stream_ws.scheduling.limits import check_name


class RouteOnRawPath:
    """ASGI middleware. A server decodes %2F before routing, which would split a name in two. This undoes that."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            scope = {**scope, "path": scope["raw_path"].decode("latin-1")}
        await self._app(scope, receive, send)


def decode_name(kind: str, segment: str) -> str:
    """The name of a pool or a client, from its part of the raw path."""
    try:
        name = unquote_to_bytes(segment.encode("latin-1")).decode()
    except UnicodeError:
        raise Problem(422, "malformed", f"the {kind}'s name is not percent-encoded UTF-8") from None
    check_name(kind, name)
    return name
