"""Joining, renewing, leaving, and asking when to send."""

import asyncio
import time
from typing import Annotated

import msgspec
from fastapi import APIRouter, Query, Request, Response
from starlette.requests import ClientDisconnect

from stream_ws.client.live.requests import Announcement
from stream_ws.gateway import bodies, queries
from stream_ws.gateway.context import Context, context_of
from stream_ws.gateway.names import decode_name
from stream_ws.gateway.openapi import answer, content_of, responses
from stream_ws.gateway.problems import Problem
from stream_ws.gateway.settings import MAX_BODY_BYTES
from stream_ws.gateway.upstream import Mirror
from stream_ws.scheduling.decisions import Decision, Release

router = APIRouter(tags=["clients"])

_CLIENT = "/pools/{pool}/clients/{client:path}"
_BODY_SECONDS = 5
_NO_ANSWER = "No worker has answered yet. The event may still be served, and the request is safe to repeat."


@router.put(
    _CLIENT,
    responses=responses(
        Decision,
        {
            408: "The body did not arrive in time.",
            409: "The pool has no room for the client, or for its tighter window.",
            413: f"The body has more than {MAX_BODY_BYTES} bytes.",
            504: _NO_ANSWER,
        },
    ),
    openapi_extra={"requestBody": {"required": True, "content": content_of(bodies.Arrival)}},
)
async def put_client(request: Request, pool: str, client: str) -> Response:
    """Admit a client, renew its lease, or change its window. Answers with its latest decision, once committed."""
    context = context_of(request)
    names = decode_name("pool", pool), decode_name("client", client)
    with context.waiting_quota.held():
        arrival = _parse_arrival(await _read_body(request))
        return answer(await _outcome(context, Announcement("arrival", *names, **msgspec.structs.asdict(arrival))))


@router.delete(
    _CLIENT,
    responses=responses(
        Release, {404: "The client is not in the pool.", 409: "The client has arrived again since.", 504: _NO_ANSWER}
    ),
)
async def delete_client(
    request: Request,
    pool: str,
    client: str,
    stay: Annotated[str | None, Query(description="Depart only if this is the stay of the latest arrival.")] = None,
    slot: Annotated[int | None, Query(description="The event's slot, for the event clock.")] = None,
) -> Response:
    """Release a client. Answers with the release, once committed."""
    context = context_of(request)
    departure = Announcement(
        "departure", decode_name("pool", pool), decode_name("client", client), stay=stay, slot=slot
    )
    with context.waiting_quota.held():
        release = await _outcome(context, departure)
    if release is None:
        raise Problem(409, "stale", "the client has arrived again with another stay, so this departure changed nothing")
    return answer(release)


@router.get(_CLIENT, responses=responses(bodies.ClientAnswer, {404: "The client is not in the pool."}))
async def get_client(
    request: Request,
    pool: str,
    client: str,
    count: Annotated[int, Query(ge=1, le=1000, description="How many transmissions to list.")] = 10,
) -> Response:
    """A client's decisions in force, and its next transmissions."""
    mirror = context_of(request).upstream.mirror()
    return answer(queries.describe_client(mirror, decode_name("pool", pool), decode_name("client", client), count))


@router.get("/pools/{pool}/clients", responses=responses(bodies.ClientList, {404: "There is no such pool."}))
async def find_clients(
    request: Request,
    pool: str,
    search: Annotated[str, Query(description="Part of a name, in any case.")] = "",
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> Response:
    """A pool's active clients, or those with a matching name."""
    return answer(queries.find_clients(context_of(request).upstream.mirror(), decode_name("pool", pool), search, limit))


async def _read_body(request: Request) -> bytes:
    too_large = Problem(413, "too-large", f"the body is larger than the limit of {MAX_BODY_BYTES} bytes")
    if int(request.headers.get("content-length", 0)) > MAX_BODY_BYTES:
        raise too_large
    body = b""
    try:
        async with asyncio.timeout(_BODY_SECONDS):
            async for chunk in request.stream():
                body += chunk
                if len(body) > MAX_BODY_BYTES:
                    raise too_large
    except (TimeoutError, ClientDisconnect):
        raise Problem(408, "too-slow", f"the body did not arrive within {_BODY_SECONDS} s") from None
    return body


def _parse_arrival(body: bytes) -> bodies.Arrival:
    try:
        return msgspec.json.decode(body, type=bodies.Arrival)
    except (ValueError, RecursionError) as error:
        raise Problem(422, "malformed", f'the body must be JSON such as {{"window": 30}}: {error}') from None


async def _outcome(context: Context, announcement: Announcement) -> Decision | None:
    """Send the event and wait for what becomes of it. A refusal is raised."""
    timeout = context.settings.timeout
    deadline = time.monotonic() + timeout
    announcement.check(slot_length=None)
    announcer = (await _mirror_by(context, deadline)).announcer
    request = announcer.ask(announcement)
    try:
        await request.settled_within(deadline - time.monotonic())
        if not request.answer.done():
            raise announcer.give_up(request, timeout)
        return request.answer.result()
    finally:
        announcer.abandon(request)


async def _mirror_by(context: Context, deadline: float) -> Mirror:
    """A request that can wait for a worker can as well wait for the first worker to create the topics."""
    while True:
        try:
            return context.upstream.mirror()
        except Problem as problem:
            if time.monotonic() >= deadline:
                raise Problem(504, "no-answer", f"the event has not been sent: {problem}") from None
        await asyncio.sleep(0.05)
