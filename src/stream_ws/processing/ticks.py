"""The ticks that workers on the wall clock write to their own partitions, which alone end leases there.

Such a tick lands behind every renewal that Kafka has acknowledged before it was written. When the worker reads it back,
it has therefore served all those renewals, however far behind it was. A header tells these ticks from anybody else's.
"""

from typing import Final, NamedTuple

from stream_ws.processing.events import Event, encode
from stream_ws.processing.records import Outgoing, Record, header_of
from stream_ws.processing.times import SECOND
from stream_ws.scheduling.leases import Expiry

TICK_HEADER: Final = "stream-ws-tick"
LONGEST_GRACE: Final[int] = 60 * SECOND  # After an outage, clients have their lease or this long in which to renew.
EXPIRIES_A_TICK: Final = 2000  # More take further ticks, so that the worker's other pools are served in between.


class WorkerTick(NamedTuple):
    """Both times are Unix nanoseconds."""

    time: int  # Every renewal that Kafka acknowledged before this is ahead of the tick.
    reachable_since: int  # From this time up to `time`, Kafka is known to have been taking events.

    def record(self, pool: str) -> Outgoing:
        return Outgoing(pool.encode(), encode(Event("tick", pool)), [(TICK_HEADER, b"%d:%d" % self)])

    def expiry(self, slot_length: int, now: int) -> Expiry:
        """What the tick proves, in slots. It proves nothing about the slots after `now`, whatever it says."""
        read_until = min(self.time // slot_length, now)
        longest_grace = -(-LONGEST_GRACE // slot_length)
        return Expiry(read_until, self.reachable_since // slot_length, longest_grace, EXPIRIES_A_TICK)


def worker_tick(record: Record) -> WorkerTick | None:
    """What a tick's header says, or None if no worker wrote it."""
    time, _, since = (header_of(record, TICK_HEADER) or b"").partition(b":")
    if time.isdigit() and since.isdigit() and len(time) + len(since) < 64:
        return WorkerTick(int(time), int(since))
    return None
