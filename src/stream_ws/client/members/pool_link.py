"""A process's one link to a pool. All its members share the link's Kafka clients, threads and timetable."""

import time
from collections.abc import Sequence
from typing import NamedTuple

from stream_ws.client.live.announcer import Announcer
from stream_ws.client.live.history import History
from stream_ws.client.live.requests import Announcement
from stream_ws.client.live.view import LiveView, ViewNews
from stream_ws.client.members.membership import Membership
from stream_ws.client.notices import Gap, Late
from stream_ws.kafka.connection import Connection
from stream_ws.scheduling.decisions import Decision

_TEND_SECONDS = 0.1
_PROBE_SECONDS = 0.5
_COUNT_SECONDS = 10  # This is well within the time for which a timetable keeps its past.


class Address(NamedTuple):
    """Members with the same address share a link."""

    pool: str
    servers: str
    prefix: str
    config: tuple[tuple[str, str], ...]
    slot: str | None


class PoolLink:
    def __init__(self, address: Address) -> None:
        self.address = address
        connection = Connection(address.servers, address.prefix, dict(address.config))
        self.view = LiveView(connection, address.pool, address.slot)
        self._members: dict[str, list[Membership]] = {}  # A name has two members while one replaces the other.
        # The order of the listeners matters: a release that comes before an arrival's answer is an earlier stay's.
        self.view.listeners.append(self._hear)
        self.announcer = Announcer(self.view)
        History(self.view, wall_clock=True)
        self.view.keep_doing(self._tend, _TEND_SECONDS)
        self.view.keep_doing(self._count_missed, _COUNT_SECONDS)
        self.view.keep_doing(self._keep_leavers_in_touch, _PROBE_SECONDS)
        self.view.start()

    def close(self) -> None:
        self.view.close()
        self.announcer.close()

    def add(self, arrival: Announcement) -> Membership:
        """This and `remove` need the view's lock."""
        membership = Membership(self.view, self.announcer, arrival)
        self._members.setdefault(arrival.client, []).append(membership)
        if self.view.table:
            self.view.table.stays.setdefault(arrival.client, None)
        return membership

    def remove(self, membership: Membership) -> None:
        client = membership.arrival.client
        self._members[client].remove(membership)
        if not self._members[client]:
            del self._members[client]
            if self.view.table:
                del self.view.table.stays[client]

    def _everyone(self) -> list[Membership]:
        return [membership for namesakes in self._members.values() for membership in namesakes]

    def _hear(self, news: Sequence[ViewNews]) -> None:
        for item in news:
            if isinstance(item, Decision):
                for membership in self._members.get(item.client, ()):
                    membership.hear_decision(item)
            elif isinstance(item, Late):
                for membership in self._members.get(item.decision.client, ()):
                    membership.hear_notice(item)
            elif isinstance(item, Gap):
                for membership in self._everyone():
                    membership.hear_notice(item)
        if self.view.failure:
            for membership in self._everyone():
                membership.wake()

    def _tend(self) -> None:
        with self.view.lock:
            for membership in self._everyone():
                membership.tend()

    def _keep_leavers_in_touch(self) -> None:
        with self.view.lock:
            leavers = [membership for membership in self._everyone() if membership.awaits_release]
        asked_at = time.time()
        if leavers and self.view.probe() is None:
            with self.view.lock:
                for membership in leavers:
                    membership.note_contact(asked_at)

    def _count_missed(self) -> None:
        with self.view.lock:
            for membership in self._everyone():
                membership.count_missed()
