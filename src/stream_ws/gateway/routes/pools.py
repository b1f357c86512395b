"""Looking at pools."""

import time
from typing import Annotated

from fastapi import APIRouter, Header, Path, Query, Request, Response

from stream_ws.gateway import bodies, queries
from stream_ws.gateway.context import context_of
from stream_ws.gateway.event_stream import EventStream
from stream_ws.gateway.names import decode_name
from stream_ws.gateway.openapi import answer, responses
from stream_ws.gateway.streams import Cursor
from stream_ws.scheduling.limits import SLOT_LIMIT

router = APIRouter(tags=["pools"])

_UNKNOWN = {404: "There is no such pool."}


@router.get("/pools", responses=responses(bodies.PoolList, {}))
async def list_pools(request: Request) -> Response:
    """The pools that are not closed, by name."""
    return answer(queries.list_pools(context_of(request).upstream.mirror()))


@router.get("/pools/{pool}", responses=responses(bodies.PoolAnswer, _UNKNOWN))
async def get_pool(request: Request, pool: str) -> Response:
    """A pool's figures and settings."""
    return answer(queries.describe_pool(context_of(request).upstream.mirror(), decode_name("pool", pool)))


@router.get(
    "/pools/{pool}/slots/{slot}",
    responses=responses(bodies.SlotAnswer, {**_UNKNOWN, 410: "The slot is too far in the past."}),
)
async def get_slot(request: Request, pool: str, slot: Annotated[int, Path(ge=0, lt=SLOT_LIMIT)]) -> Response:
    """Who sends on which channel in a slot. For a slot beyond the lead, later decisions may change the answer."""
    return answer(queries.describe_slot(context_of(request).upstream.mirror(), decode_name("pool", pool), slot))


@router.get(
    "/pools/{pool}/decisions",
    responses={
        200: {"content": {"text/event-stream": {}}},
        **responses(None, {410: "The decisions after that `seq` have expired."}),
    },
    response_class=Response,
)
async def stream_decisions(
    request: Request,
    pool: str,
    client: Annotated[str | None, Query(description="Send only this client's decisions.")] = None,
    after: Annotated[int | None, Query(ge=0, description="Start after this `seq`, and not at the present.")] = None,
    last_event_id: Annotated[int | None, Header(ge=0, description="As `after`, which it overrides.")] = None,
) -> Response:
    """Server-sent events, one for each decision, with its `seq` as the id."""
    context = context_of(request)
    seq = after if last_event_id is None else last_event_id
    cursor = Cursor(context.streams, context.upstream.mirror(), decode_name("pool", pool), seq)
    return EventStream(context, cursor, client)


@router.get("/pools/{pool}/overview", responses=responses(bodies.Overview, _UNKNOWN))
async def get_overview(
    request: Request,
    pool: str,
    first_channel: Annotated[int, Query(ge=0)] = 0,
    channels: Annotated[int, Query(ge=1, le=64)] = 16,
    slots: Annotated[int, Query(ge=1, le=128)] = 32,
) -> Response:
    """What the live page shows: the figures, a part of the grid, and the latest moves, refusals and expiries."""
    context = context_of(request)
    context.page_seen_at = time.monotonic()
    mirror = context.upstream.mirror()
    shown = range(first_channel, first_channel + channels)
    return answer(queries.overview(mirror, decode_name("pool", pool), shown, slots))
