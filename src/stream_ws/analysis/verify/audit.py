"""Every accepted event was served, in order, and every round has a cause. This hands each event to its pool's audit."""

from collections.abc import Callable

from stream_ws.analysis.verify.members import Options
from stream_ws.analysis.verify.pool_audit import Context, Mismatch, PoolAudit
from stream_ws.recordings.entries import LoggedEvent


class Audit:
    """Matches events with rounds, on the assumption that the run was on the clock that `kind` stands for."""

    def __init__(
        self, kind: type[PoolAudit], context: Context, options_of: Callable[[str], Options], max_pools: int
    ) -> None:
        self.verdict = context.verdict
        self.pools: dict[str, PoolAudit] = {}
        self._open: set[str] = set()
        self._shut_out: set[str] = set()  # These pools had an arrival refused because there were too many pools.
        self._kind = kind
        self._context = context
        self._options_of = options_of
        self._max_pools = max_pools

    def add(self, entry: LoggedEvent) -> None:
        event = entry.event
        name = event.pool
        if name in self._context.cursor.abandoned or not (name in self._open or self._may_open(entry)):
            return
        try:
            reached_pool = self._pool(name).add(entry)
        except Mismatch as mismatch:
            self._give_up(name, mismatch)
            return
        if reached_pool and event.type == "close":
            self._open.discard(name)
        elif reached_pool:
            self._open.add(name)

    def finish(self) -> None:
        """Call this once all the decisions have been read."""
        cursor = self._context.cursor
        for name in dict.fromkeys([*self.pools, *cursor.waiting]):
            if name not in cursor.abandoned:
                try:
                    self._pool(name).finish()
                except Mismatch as mismatch:
                    self._give_up(name, mismatch)
        self._context.timing.conclude()

    def _may_open(self, entry: LoggedEvent) -> bool:
        if entry.event.type not in ("arrival", "configure"):
            return False
        if len(self._open) < self._max_pools:
            return True
        # A replay refuses a pool past the limit. A worker has that limit for each partition, and so may accept it.
        # The pool's first such arrival shows which it was.
        name = entry.event.pool
        if entry.event.type != "arrival" or name in self._shut_out:
            return False
        if not self._pool(name).is_answered_next(entry):
            self._shut_out.add(name)
        return name not in self._shut_out

    def _pool(self, name: str) -> PoolAudit:
        if name not in self.pools:
            self.pools[name] = self._kind(name, self._options_of(name), self._context)
        return self.pools[name]

    def _give_up(self, name: str, mismatch: Mismatch) -> None:
        self._context.cursor.abandon(name)
        self.verdict.add(mismatch.kind, name, mismatch.detail)
