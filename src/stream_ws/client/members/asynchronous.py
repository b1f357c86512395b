"""A member of a pool for asyncio. However many there are, none needs a thread of its own."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Self

from stream_ws.client.live.requests import Length, Request
from stream_ws.client.members.base import FAREWELL_SECONDS, BaseMember, Terms
from stream_ws.client.members.links import LINKS
from stream_ws.client.members.pool_link import PoolLink
from stream_ws.client.members.turns import Turn


class AsyncMember(BaseMember):
    """What `async with join(...)` gives. Iterate over it in one task. Any task of the loop may call its methods."""

    def __init__(self, terms: Terms, link: PoolLink) -> None:
        self._loop = asyncio.get_running_loop()
        self._woken = asyncio.Event()
        super().__init__(terms, link, self._wake)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Turn:
        """Wait for the next turn. Raises `Dismissed`, or `NoRoom` if an expired member finds its pool full."""
        while True:
            self._woken.clear()
            step = self._step()
            if step is None:
                raise StopAsyncIteration
            if isinstance(step, Turn):
                return step
            alarm = self._loop.call_later(step, self._woken.set)
            try:
                await self._woken.wait()
            finally:
                alarm.cancel()

    async def change_window(self, window: Length) -> None:
        """Ask for another window and wait for the answer. After `NoRoom`, the old window still holds."""
        await self._await(self._arrive(window))

    async def leave(self) -> None:
        """Depart and wait for the release. Iteration ends after the turns that come before the release takes effect."""
        departure = self._depart()
        if departure:
            await departure.settled_within(self._terms.timeout)
            self._check_release(departure, self._terms.timeout)

    async def _await(self, request: Request) -> None:
        await request.settled_within(self._terms.timeout)
        self._check_answer(request, self._terms.timeout)

    async def _close(self, patience: float) -> None:
        try:
            departure = self._depart()
            if departure:
                await departure.settled_within(patience)
                self._check_farewell(departure, patience)
        finally:
            self._detach()

    def _wake(self) -> None:
        with suppress(RuntimeError):  # The loop was closed without leaving the `async with` block.
            self._loop.call_soon_threadsafe(self._woken.set)


@asynccontextmanager
async def joined(terms: Terms) -> AsyncIterator[AsyncMember]:
    with LINKS.borrowed(terms.address) as opening:
        # Other tasks may wait for the same link, so cancelling this task must not cancel the opening.
        link = opening.result() if opening.done() else await asyncio.shield(asyncio.wrap_future(opening))
        member = AsyncMember(terms, link)
        patience = 0  # A caller who gave up on joining does not want to wait for the departure as well.
        try:
            await member._await(member._arrive())
            patience = FAREWELL_SECONDS
            yield member
        finally:
            await member._close(patience)
