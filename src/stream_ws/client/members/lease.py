"""A member's own account of its lease: when to renew, and whether it may have run out."""

import math

# Two renewals in a row can be lost before the lease ends.
_RENEWALS_PER_LEASE = 3
_ANSWER_SECONDS = 2  # A healthy worker has served a renewal by then.


class Lease:
    """All times are Unix seconds. A renewal counts from when it was sent, which errs on the safe side."""

    def __init__(self, now: float) -> None:
        self.seconds = math.inf  # This is infinite while the pool has no lease.
        self.renewed_at = now  # This is when the latest renewal that Kafka has taken was sent.
        self._sent_at = now

    def set_length(self, seconds: float, now: float) -> None:
        """A change of length restarts every lease in the pool. The member renews at once, to state its own again."""
        if seconds != self.seconds:
            self.seconds = seconds
            self.renewed_at = now
            self._sent_at = -math.inf

    def is_renewal_due(self, now: float) -> bool:
        return self.seconds < math.inf and now - self._sent_at >= self.seconds / _RENEWALS_PER_LEASE

    def may_be_renewing(self, now: float) -> bool:
        return now - self._sent_at < _ANSWER_SECONDS

    def has_run_out(self, now: float) -> bool:
        return now - self.renewed_at > self.seconds

    def note_sent(self, now: float) -> None:
        self._sent_at = now

    def note_stored(self, sent_at: float) -> None:
        self.renewed_at = max(self.renewed_at, sent_at)
