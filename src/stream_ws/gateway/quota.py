"""A limit on how many requests of one kind are under way. One too many is refused at once rather than queued."""

from collections.abc import Iterator
from contextlib import contextmanager

from stream_ws.gateway.problems import Problem


class Quota:
    """For the event loop's thread only."""

    def __init__(self, most: int, what: str, flag: str) -> None:
        self._free = most
        self._refusal = f"the gateway is at its limit of {most} {what}: try again, or raise {flag}"

    @contextmanager
    def held(self) -> Iterator[None]:
        if not self._free:
            raise Problem(503, "busy", self._refusal)
        self._free -= 1
        try:
            yield
        finally:
            self._free += 1
