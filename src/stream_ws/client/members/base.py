"""What the blocking and the asyncio member have in common: everything except how they wait."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

from stream_ws.client.errors import NoAnswer
from stream_ws.client.live.requests import Announcement, Length, Request
from stream_ws.client.members.membership import Notice
from stream_ws.client.members.pool_link import Address, PoolLink
from stream_ws.client.members.turns import Turn
from stream_ws.errors import StreamWsError
from stream_ws.scheduling.decisions import Assignment
from stream_ws.scheduling.refusals import UNKNOWN_CLIENT, Refusal

log = logging.getLogger("stream_ws")

# On the way out, a member waits no longer than this for its release. A departure that Kafka has is served anyway.
FAREWELL_SECONDS = 5


@dataclass(frozen=True)
class Terms:
    """The arguments of `join`."""

    address: Address
    arrival: Announcement
    timeout: float
    on_notice: Callable[[Notice], object] | None


class BaseMember:
    def __init__(self, terms: Terms, link: PoolLink, wake: Callable[[], object]) -> None:
        self.client = terms.arrival.client
        self.pool = terms.arrival.pool
        self._terms = terms
        self._link = link
        self._is_detached = False
        with link.view.lock:
            self._membership = link.add(terms.arrival)
            self._membership.wake = wake

    @property
    def stay(self) -> str:
        """The name of this visit. It keeps a departure from an earlier visit from ending this one."""
        return str(self._membership.arrival.stay)

    @property
    def placement(self) -> Assignment | None:
        """The client's latest decision, with its window, channel, period and offset. None if it has been released."""
        with self._link.view.lock:
            return self._membership.placement

    def _arrive(self, window: Length | None = None) -> Request:
        with self._link.view.lock:
            return self._membership.arrive(window)

    def _depart(self) -> Request | None:
        with self._link.view.lock:
            return self._membership.depart()

    def _step(self) -> Turn | float | None:
        """As `Membership.step`. Notices are reported first and outside the lock, since they run the user's code."""
        if self._is_detached:
            return None
        self._report_notices()
        with self._link.view.lock:
            return self._membership.step()

    def _report_notices(self) -> None:
        notices = self._membership.notices
        while notices:
            notice = notices.popleft()
            if self._terms.on_notice:
                self._terms.on_notice(notice)
            else:
                log.warning("client %r of pool %r: %s", self.client, self.pool, notice.explain())

    def _check_answer(self, request: Request, seconds: float) -> None:
        """Raise the request's refusal, or `NoAnswer` if it has no answer after `seconds` of waiting."""
        if not request.answer.done():
            raise self._link.announcer.give_up(request, seconds)
        request.answer.result()

    def _check_release(self, departure: Request, seconds: float) -> None:
        try:
            self._check_answer(departure, seconds)
        except Refusal as refusal:
            if refusal.code != UNKNOWN_CLIENT:  # A client that has gone already needs no release.
                raise

    def _check_farewell(self, departure: Request, seconds: float) -> None:
        """Leaving the `with` block must not raise, since that would hide the block's own exception."""
        try:
            self._check_release(departure, seconds)
        except (Refusal, StreamWsError) as error:
            will_be_served = isinstance(error, NoAnswer) and departure.place is not None
            if seconds and not will_be_served:
                log.warning("client %r may still be in pool %r: %s", self.client, self.pool, error)

    def _detach(self) -> None:
        self._is_detached = True
        with self._link.view.lock:
            self._membership.wake()
            self._link.remove(self._membership)
