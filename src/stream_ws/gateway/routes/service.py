"""The routes that show nothing of any pool, and so need no token: health, and the live page's files."""

import time
from importlib.resources import files
from pathlib import PurePath

from fastapi import APIRouter, Request, Response

from stream_ws.gateway import bodies
from stream_ws.gateway.context import context_of
from stream_ws.gateway.openapi import answer, responses
from stream_ws.gateway.problems import Problem

router = APIRouter(tags=["service"])

_MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_PAGE_FILES = {
    file.name: file.read_bytes()
    for file in (files("stream_ws.gateway") / "page").iterdir()
    if PurePath(file.name).suffix in _MEDIA_TYPES
}


@router.get("/healthz", responses=responses(bodies.Health, {}, guarded=False))
async def get_health() -> Response:
    """Succeeds while the gateway answers at all."""
    return answer(bodies.Health("alive"))


@router.get("/readyz", responses=responses(bodies.Health, {503: "The gateway is not ready."}, guarded=False))
async def get_readiness(request: Request) -> Response:
    """Succeeds once the gateway has caught up, and while it is in touch with Kafka."""
    context = context_of(request)
    try:
        context.upstream.mirror()
    except Problem:
        if context.settings.token:  # The cause can name brokers and pools, and this route is open to anyone.
            raise Problem(503, "unavailable", "the gateway is not ready, and its log says why") from None
        raise
    return answer(bodies.Health("ready"))


@router.get("/", responses={200: {"content": {"text/html": {}}}}, response_class=Response)
async def get_page(request: Request) -> Response:
    """The live page."""
    context_of(request).page_seen_at = time.monotonic()
    return await get_page_file("index.html")


@router.get("/page/{name}", include_in_schema=False)
async def get_page_file(name: str) -> Response:
    if name not in _PAGE_FILES:
        raise Problem(404, "not-found", "the live page has no such file")
    return Response(_PAGE_FILES[name], media_type=_MEDIA_TYPES[PurePath(name).suffix])
