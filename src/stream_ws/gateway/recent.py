"""What has happened lately, as far as this gateway has seen it. It is a cache of bounded size, and may be lost."""

import time
from collections import OrderedDict, deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from msgspec import Struct

from stream_ws.client.dead_letters import DeadLetter
from stream_ws.client.live.view import ViewNews
from stream_ws.scheduling.decisions import Decision, Reallocation, Release
from stream_ws.scheduling.limits import MAX_NAME

KEPT_DECISIONS = 50_000  # This is for all pools together. A stream that needs older ones reads them from Kafka.
_KEPT_INCIDENTS = 8  # This is for each kind in each pool.
_KEPT_POOLS = 1000  # A refused event can name any pool, so the number of pools needs a limit too.
_LONGEST_DETAIL = 400


class Incident(Struct):
    time: float
    client: str | None
    detail: str


@dataclass
class Incidents:
    """A pool's latest moves, refusals and expiries, newest first."""

    moves: deque[Incident] = field(default_factory=lambda: deque(maxlen=_KEPT_INCIDENTS))
    refusals: deque[Incident] = field(default_factory=lambda: deque(maxlen=_KEPT_INCIDENTS))
    expiries: deque[Incident] = field(default_factory=lambda: deque(maxlen=_KEPT_INCIDENTS))


class Recent:
    """A listener of the live view. Hold the view's lock to ask it anything."""

    def __init__(self) -> None:
        self._decisions: OrderedDict[tuple[str, int], Decision] = OrderedDict()
        self._incidents: OrderedDict[str, Incidents] = OrderedDict()

    def hear(self, news: Sequence[ViewNews]) -> None:
        for item in news:
            if isinstance(item, Decision):
                self._hear_decision(item)
            elif isinstance(item, DeadLetter):
                client = item.refused.client and item.refused.client[:MAX_NAME]
                refusal = Incident(time.time(), client, item.refused.reason[:_LONGEST_DETAIL])
                self._incidents_to_add_to(item.pool[:MAX_NAME]).refusals.appendleft(refusal)

    def decisions_after(self, pool: str, seq: int, most: int) -> list[Decision]:
        """The decisions that follow `seq` without a gap. The list is empty if the very next one is not here."""
        found = []
        for following in range(seq + 1, seq + 1 + most):
            decision = self._decisions.get((pool, following))
            if decision is None:
                break
            found.append(decision)
        return found

    def incidents(self, pool: str) -> Incidents:
        return self._incidents.get(pool) or Incidents()

    def _hear_decision(self, decision: Decision) -> None:
        self._decisions[decision.pool, decision.seq] = decision
        if len(self._decisions) > KEPT_DECISIONS:
            self._decisions.popitem(last=False)
        if isinstance(decision, Reallocation):
            bridged = ", with a bridge" if decision.bridge else ""
            detail = f"channel {decision.previous_channel} to {decision.channel}{bridged}"
            self._incidents_to_add_to(decision.pool).moves.appendleft(Incident(time.time(), decision.client, detail))
        elif isinstance(decision, Release) and decision.reason == "expired":
            detail = f"was on channel {decision.previous_channel}"
            self._incidents_to_add_to(decision.pool).expiries.appendleft(Incident(time.time(), decision.client, detail))

    def _incidents_to_add_to(self, pool: str) -> Incidents:
        incidents = self._incidents.pop(pool, None) or Incidents()
        self._incidents[pool] = incidents
        if len(self._incidents) > _KEPT_POOLS:
            self._incidents.popitem(last=False)
        return incidents
