"""A set of pools under common settings and limits: events in, decisions out."""

from stream_ws.processing.dispatching import Dispatcher
from stream_ws.processing.events import Event
from stream_ws.processing.settings import Settings
from stream_ws.scheduling.changes import Changes
from stream_ws.scheduling.decisions import Decision
from stream_ws.scheduling.limits import brief
from stream_ws.scheduling.pool import Pool
from stream_ws.scheduling.rows import Header


class Pools(dict[str, Pool]):
    """The open pools, by name. A pool opens with its first arrival or `configure`, and is taken out by a `close`."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self.settings = settings
        self.closed: dict[str, Header] = {}  # All that is kept of the closed pools.
        self.dispatcher = Dispatcher(self, self.closed, settings)

    def __missing__(self, name: str) -> Pool:
        """A closed pool can still be looked up, so that its last records can be written."""
        return Pool.with_options(name, self.settings.options_of(name), self.closed[name])

    def adopt(self, pool: Pool) -> None:
        """Take in a pool that was restored."""
        if pool.is_closed:
            self.closed[pool.name] = pool.header()
            return
        self[pool.name] = pool
        wanted = pool.lifecycle.configured.policy or self.settings.policy_of(pool.name).name
        if pool.settings.policy.name != wanted:
            self.dispatcher.warnings.append(
                f"pool {brief(pool.name)} has a cap on channels, which policy {wanted} cannot hold, "
                f"so it runs {pool.settings.policy.name}"
            )

    def apply(self, event: Event, lead: int | None = None, origin: int | None = None) -> list[Decision]:
        """The decisions of one event. Raises `Refusal`, whose own `decisions` stand all the same."""
        return self.serve(event, lead, origin).outcome()

    def serve(self, event: Event, lead: int | None = None, origin: int | None = None) -> Changes:
        """All that one event changes, with its refusal if there is one.

        Decisions take effect `lead` slots ahead, by default the settings' lead. `origin` is the event's line or offset,
        by which a warning can name it.
        """
        return self.dispatcher.serve(event, lead, origin)

    def take_warnings(self) -> list[str]:
        """The warnings that have come up since the last call."""
        warnings = self.dispatcher.warnings
        self.dispatcher.warnings = []
        return warnings
