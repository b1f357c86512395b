"""A member of a pool for a program with threads, or with just one."""

import threading
from collections.abc import Iterator
from concurrent.futures import wait
from contextlib import contextmanager
from typing import Self

from stream_ws.client.live.requests import Length, Request
from stream_ws.client.members.base import FAREWELL_SECONDS, BaseMember, Terms
from stream_ws.client.members.links import LINKS
from stream_ws.client.members.pool_link import PoolLink
from stream_ws.client.members.turns import Turn


class Member(BaseMember):
    """What `with join(...)` gives. Iterate over it in one thread. Any thread may call its methods."""

    def __init__(self, terms: Terms, link: PoolLink) -> None:
        self._woken = threading.Event()
        super().__init__(terms, link, self._woken.set)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Turn:
        """Wait for the next turn. Raises `Dismissed`, or `NoRoom` if an expired member finds its pool full."""
        while True:
            self._woken.clear()
            step = self._step()
            if step is None:
                raise StopIteration
            if isinstance(step, Turn):
                return step
            self._woken.wait(step)

    def change_window(self, window: Length) -> None:
        """Ask for another window and wait for the answer. After `NoRoom`, the old window still holds."""
        self._await(self._arrive(window))

    def leave(self) -> None:
        """Depart and wait for the release. Iteration ends after the turns that come before the release takes effect."""
        departure = self._depart()
        if departure:
            wait([departure.answer], self._terms.timeout)
            self._check_release(departure, self._terms.timeout)

    def _await(self, request: Request) -> None:
        wait([request.answer], self._terms.timeout)
        self._check_answer(request, self._terms.timeout)

    def _close(self, patience: float) -> None:
        try:
            departure = self._depart()
            if departure:
                wait([departure.answer], patience)
                self._check_farewell(departure, patience)
        finally:
            self._detach()


@contextmanager
def joined(terms: Terms) -> Iterator[Member]:
    with LINKS.borrowed(terms.address) as opening:
        member = Member(terms, opening.result())
        patience = 0  # A caller who gave up on joining does not want to wait for the departure as well.
        try:
            member._await(member._arrive())
            patience = FAREWELL_SECONDS
            yield member
        finally:
            member._close(patience)
