"""The links that are open in this process. A link opens with its first user, and closes a while after its last."""

import atexit
import os
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass

from stream_ws.client.members.pool_link import Address, PoolLink
from stream_ws.kafka.disposal import in_background

# A program that joins again soon, as after `NoRoom`, finds its link still open and need not read the table again.
LINGER_SECONDS = 5


@dataclass(eq=False)
class _Shared:
    opening: Future[PoolLink]
    users: int = 0
    closing: threading.Timer | None = None

    @property
    def has_failed(self) -> bool:
        if not self.opening.done():
            return False
        return self.opening.exception() is not None or self.opening.result().view.failure is not None


class Links:
    """Links open and close on threads of their own, so that an event loop may borrow one."""

    def __init__(self) -> None:
        self.forget_all()

    def forget_all(self) -> None:
        self._lock = threading.Lock()
        self._current: dict[Address, _Shared] = {}
        self._unclosed: set[_Shared] = set()  # This also holds the failed links that have been replaced.

    @contextmanager
    def borrowed(self, address: Address) -> Iterator[Future[PoolLink]]:
        with self._lock:
            shared = self._current.get(address)
            if shared is None or shared.has_failed:
                shared = self._current[address] = _Shared(in_background(lambda: PoolLink(address), "stream-ws open"))
                self._unclosed.add(shared)
            if shared.closing:
                shared.closing.cancel()
            shared.users += 1
        try:
            yield shared.opening
        finally:
            with self._lock:
                shared.users -= 1
                if not shared.users:
                    shared.closing = threading.Timer(LINGER_SECONDS, self._close_if_unused, [address, shared])
                    shared.closing.daemon = True
                    shared.closing.start()

    def close_all(self) -> None:
        """Send the departures that are still queued, and stop librdkafka's threads before the interpreter ends."""
        with self._lock:
            unclosed, self._unclosed = self._unclosed, set()
            self._current.clear()
        for shared in unclosed:
            if shared.opening.done():
                _close(shared.opening)

    def _close_if_unused(self, address: Address, shared: _Shared) -> None:
        with self._lock:
            if shared.users or shared not in self._unclosed:
                return
            self._unclosed.remove(shared)
            if self._current.get(address) is shared:
                del self._current[address]
        shared.opening.add_done_callback(_close)


def _close(opening: Future[PoolLink]) -> None:
    if opening.exception() is None:
        opening.result().close()


LINKS = Links()
atexit.register(LINKS.close_all)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=LINKS.forget_all)  # A child process has none of its parent's threads.
