"""Proves, from a log and its decisions alone, that the plan is safe and that every event was served in time.

It shares only the wire types, the settings and the log readers with the scheduler, because a proof that reused the
scheduler's logic would repeat its mistakes. It works by arithmetic on placements, so its running time depends on the
number of decisions and not on the number of slots.

`rounds` reads the decisions and has `plan` check them for collisions and missed windows. `audit` matches the rounds
with the events, pool by pool, through `event_audit` or `wall_audit`. Those keep their own account of each pool's
`members` and `channels`, by which they judge leases and caps. `service` runs an audit for each clock that may have been
used, and reports the one that explains the decisions.
"""

from stream_ws.analysis.verify.findings import Finding, Verdict
from stream_ws.analysis.verify.service import verify

__all__ = ["Finding", "Verdict", "verify"]
