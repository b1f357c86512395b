"""Proves from a log and its decisions alone that the plan is safe and serves every event.

It shares only the wire types and the log readers with the scheduler. It works by arithmetic on placements, so its time
depends on the number of decisions, not of slots.
"""

from stream_ws.analysis.verify.findings import Finding, Verdict
from stream_ws.analysis.verify.service import verify

__all__ = ["Finding", "Verdict", "verify"]
