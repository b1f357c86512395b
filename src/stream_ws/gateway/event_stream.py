"""A cursor's decisions as server-sent events."""

import asyncio
import time
from contextlib import suppress

import msgspec
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from stream_ws.gateway.context import Context
from stream_ws.gateway.problems import Problem
from stream_ws.gateway.streams import Cursor
from stream_ws.scheduling.decisions import Decision

KEEPALIVE_SECONDS = 5
_STALL_SECONDS = 30  # A reader that takes nothing for this long is dropped, so that it does not hold a stream for ever.
_CATCH_UP_SECONDS = 5  # A client may come from a gateway that was a little ahead of this one.
_HEADERS = [(b"content-type", b"text/event-stream; charset=utf-8"), (b"x-accel-buffering", b"no")]


class EventStream(Response):
    """With `client`, only that client's decisions are sent."""

    media_type = "text/event-stream"

    def __init__(self, context: Context, cursor: Cursor, client: str | None) -> None:
        super().__init__()
        self._context = context
        self._cursor = cursor
        self._client = client

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with self._context.stream_quota.held(), self._context.streams.watching(self._cursor.pool) as changed:
            # Up to here, and in the first step, a problem can still be the answer's status.
            await self._await_own_place(changed)
            first = await self._cursor.advance()
            await send({"type": "http.response.start", "status": 200, "headers": _HEADERS})
            sending = asyncio.create_task(self._send_events(first, changed, send))
            hanging_up = asyncio.create_task(_hang_up(receive))
            try:
                await asyncio.wait([sending, hanging_up], return_when=asyncio.FIRST_COMPLETED)
                if sending.done():
                    with suppress(TimeoutError):  # The reader has stalled. Returning closes its connection.
                        sending.result()
            finally:
                sending.cancel()
                hanging_up.cancel()

    async def _await_own_place(self, changed: asyncio.Event) -> None:
        deadline = time.monotonic() + _CATCH_UP_SECONDS
        while self._cursor.pool_seq < self._cursor.seq:
            if time.monotonic() > deadline:
                problem = (
                    f"the pool's latest seq is {self._cursor.pool_seq}, so {self._cursor.seq} is from another history"
                )
                raise Problem(410, "expired", f"{problem}: GET the client, and resume from its seq")
            await _wait(changed, 0.5)

    async def _send_events(self, decisions: list[Decision], changed: asyncio.Event, send: Send) -> None:
        await _write(send, b": connected\n\n")
        written_at = time.monotonic()
        try:
            while not self._context.streams.ending:
                text = b"".join(_event(decision) for decision in decisions if self._client in (None, decision.client))
                if text or time.monotonic() - written_at >= KEEPALIVE_SECONDS:
                    await _write(send, text or b": still here\n\n")
                    written_at = time.monotonic()
                if decisions:
                    await asyncio.sleep(0)  # A long backlog must not keep other requests waiting.
                else:
                    await _wait(changed, 1)
                if self._context.upstream.mirror() is not self._cursor.mirror:
                    break
                decisions = await self._cursor.advance()
        except Problem as problem:
            await _write(
                send, b"event: %b\ndata: %b\n\n" % (problem.body.code.encode(), msgspec.json.encode(problem.body))
            )
        await _write(send, b"", last=True)


def _event(decision: Decision) -> bytes:
    return b"id: %d\ndata: %b\n\n" % (decision.seq, msgspec.json.encode(decision))


async def _write(send: Send, text: bytes, last: bool = False) -> None:
    """The server makes `send` wait while the connection's buffer is full, and that holds the cursor back."""
    async with asyncio.timeout(_STALL_SECONDS):
        await send({"type": "http.response.body", "body": text, "more_body": not last})


async def _wait(changed: asyncio.Event, seconds: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await changed.wait()
    changed.clear()


async def _hang_up(receive: Receive) -> None:
    message = await receive()
    while message["type"] != "http.disconnect":
        message = await receive()
