"""When each client's lease runs out. A queue gives the earliest, so no event has to scan the clients.

A renewal only notes the slot in which the client was heard, and leaves its entry in the queue too early. The entry is
moved back when it reaches the front. Entries of clients that have left are dropped there too.
"""

from heapq import heapify, heappop, heappush
from typing import Final, NamedTuple

from stream_ws.scheduling.limits import SLOT_LIMIT
from stream_ws.scheduling.tree import Client, Lease

FOREVER: Final[int] = SLOT_LIMIT  # The length of the lease of a client that sent `"lease": "none"`.


class Expiry(NamedTuple):
    """What a worker on the wall clock knows about who has been silent. All times are slots."""

    read_until: int  # Every renewal that was sent before this slot has been served.
    reachable_since: int  # Before this slot there may have been an outage, in which clients could not renew.
    grace_ends: int  # After such an outage a client has its lease in which to renew, but only up to this slot.
    most_clients: int  # The others wait for the next tick, so that one pool does not hold up the rest.


class Leases:
    def __init__(self, clients: dict[str, Client], length: int, started: int) -> None:
        """Clients that were restored come with their `lease`. The others count as heard in slot `started`."""
        self.length = length  # The pool's lease in slots, or 0 if it has none.
        self.started = started
        self._clients = clients
        self._queue: list[tuple[int, str]] = []  # A heap of (slot, name). Nobody's lease ends before its entry's slot.
        if length:
            self._queue_everyone()

    def change_length(self, length: int, now: int) -> list[str]:
        """Set the pool's lease, and return the clients whose rows that changes.

        A lease that is switched on or shortened starts now for everybody, since nobody knew that it had to renew.
        """
        if self.length == 0 or length < self.length:
            self.started = now
        self.length = length
        if length:
            self._queue_everyone()
            return []
        with_own_lease = [name for name, client in self._clients.items() if client.lease and client.lease.own_length]
        for client in self._clients.values():
            client.lease = None
        self._queue = []
        self.started = 0
        return with_own_lease

    def renew(self, client: Client, heard: int, own_length: int) -> None:
        lease = client.lease
        if lease is None:
            lease = Lease(heard, own_length)
            client.lease = lease
        lease.heard = heard
        lease.own_length = own_length
        expiry = self._expiry(lease)
        if lease.queued_for < 0 or expiry < lease.queued_for:
            self._enqueue(client.name, lease, expiry)
            if len(self._queue) > 2 * len(self._clients) + 64:
                self._queue_everyone()  # This drops the entries of clients that have left.

    def next_expiry(self) -> int | None:
        """The first slot in which some client's lease has run out."""
        while self._queue:
            slot, name = self._queue[0]
            client = self._clients.get(name)
            lease = None if client is None else client.lease
            if lease is None or lease.queued_for != slot:
                heappop(self._queue)
            elif self._expiry(lease) > slot:
                heappop(self._queue)
                self._enqueue(name, lease, self._expiry(lease))
            else:
                return slot
        return None

    def first_expired(self, now: int) -> Client | None:
        """The client whose lease ran out first, if that was no later than `now`. Names break ties."""
        if not self._queue or self._queue[0][0] > now:
            return None
        expiry = self.next_expiry()
        if expiry is None or expiry > now:
            return None
        return self._clients[self._queue[0][1]]

    def length_of(self, client: Client) -> int:
        assert client.lease is not None
        return client.lease.own_length or self.length

    def postpone(self, client: Client, slot: int) -> None:
        """Keep a client until `slot`, though its lease has run out. This is not stored."""
        assert client.lease is not None
        self._enqueue(client.name, client.lease, slot)

    def _expiry(self, lease: Lease) -> int:
        return lease.heard + (lease.own_length or self.length) + 1

    def _enqueue(self, name: str, lease: Lease, slot: int) -> None:
        lease.queued_for = slot
        heappush(self._queue, (slot, name))

    def _queue_everyone(self) -> None:
        self._queue = []
        for name, client in self._clients.items():
            if client.lease is None:
                client.lease = Lease(self.started, 0)
            lease = client.lease
            lease.heard = max(lease.heard, self.started)
            lease.queued_for = self._expiry(lease)
            self._queue.append((lease.queued_for, name))
        heapify(self._queue)
