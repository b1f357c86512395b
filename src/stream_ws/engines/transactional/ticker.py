"""When a worker on the wall clock writes ticks. `processing/ticks.py` explains what they prove.

Nothing is written until a lease is about to end. From then on, regular probes show that Kafka is taking events, since
clients must not be released for a silence that an outage caused.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from stream_ws.engines.transactional.pacing import Now
from stream_ws.engines.transactional.served import PartitionBatch, ServedPartition
from stream_ws.engines.transactional.tick_writer import LONGEST_GAP, TickWriter
from stream_ws.kafka.connection import Connection
from stream_ws.processing.ticks import EXPIRIES_A_TICK, LONGEST_GRACE, WorkerTick
from stream_ws.processing.times import MILLISECOND, SECOND

_WATCH_AHEAD = LONGEST_GRACE + 5 * SECOND  # Probing starts this long before a lease ends.
_HEARTBEAT = 500 * MILLISECOND  # The time between probes while no lease has ended,
_PROBE_PAUSE = 200 * MILLISECOND  # and while one has.
_TICK_LOST = 10 * SECOND  # A tick that has not come back by then is written again.
_EXPIRIES_UNDER_WAY = 2 * EXPIRIES_A_TICK  # Ticks under way release at most this many, so that a batch stays short.


class _TickUnderWay(NamedTuple):
    written_at: int
    most_expiries: int


class _Timers:
    """When each pool of one partition next needs a tick. All times are Unix nanoseconds."""

    def __init__(self, served: ServedPartition, partitions: int) -> None:
        self.served = served
        self.pools = served.processor.pools
        self.due: dict[str, int] = {}
        self.first: str | None = None  # The pool that is due first.
        self.probes_back = [0] * partitions  # The time of the latest probe that has come through each partition.
        self.update(self.pools)

    def update(self, names: Iterable[str]) -> None:
        for name in names:
            slot = self.pools[name].next_tick() if name in self.pools else None
            if slot is None:
                self.due.pop(name, None)
            else:
                self.due[name] = slot * self.pools.settings.slot_length
        self.first = min(self.due, key=self.due.__getitem__, default=None)

    def is_due_by(self, time: int) -> bool:
        return self.first is not None and self.due[self.first] <= time


class Ticker:
    """`heard_until` gives the time up to which every renewal is in the events topic, if they come from elsewhere."""

    def __init__(self, connection: Connection, partitions: int, now: Now, heard_until: Now | None = None) -> None:
        self._partitions = partitions
        self._now = now
        self._heard_until = heard_until or now
        self._writer = TickWriter(connection, partitions, now)
        self._timers: dict[int, _Timers] = {}
        self._is_watching = False
        self._probed_at = 0
        self._batch_began = 0
        self._under_way: dict[str, _TickUnderWay] = {}  # By pool.

    def close(self) -> None:
        self._writer.close()

    def batch_begins(self) -> None:
        self._batch_began = self._now()

    def committed(self, batch: PartitionBatch) -> None:
        timers = self._timers.get(batch.partition)
        if timers is None or timers.served is not batch.served:
            return  # The next step starts its timers, from the pools as they are by then.
        output = batch.output
        for source_partition, time in output.probes:
            if source_partition < self._partitions:
                timers.probes_back[source_partition] = time
        for name in output.ticked:
            self._under_way.pop(name, None)
        if output.pools or output.ticked:
            timers.update([*output.pools, *output.ticked])

    def step(self, served: Mapping[int, ServedPartition]) -> None:
        """Write whatever is due. The worker calls this between batches."""
        self._timers = {number: self._timers_of(number, partition) for number, partition in served.items()}
        self._writer.poll()
        now = self._now()
        watched = [timers for timers in self._timers.values() if timers.is_due_by(now + _WATCH_AHEAD)]
        if watched and not self._is_watching:
            # If a batch has just started these leases, their clients need no grace for the moments since.
            self._writer.start_watching(self._batch_began if now - self._batch_began < LONGEST_GAP else now)
        self._is_watching = bool(watched)
        if watched:
            self._probe(watched, now)
            self._tick(watched, now)

    def _timers_of(self, number: int, served: ServedPartition) -> _Timers:
        timers = self._timers.get(number)
        if timers is not None and timers.served is served:
            return timers
        return _Timers(served, self._partitions)

    def _probe(self, watched: list[_Timers], now: int) -> None:
        overdue = [timers for timers in watched if timers.is_due_by(now)]
        pause = _PROBE_PAUSE if overdue else _HEARTBEAT
        is_time = abs(now - self._probed_at) >= pause  # The clock may have been set back.
        if not (is_time and self._writer.is_idle):
            return
        self._probed_at = now
        # Each partition with an overdue lease needs probes of its own. For a heartbeat, those of any one will do.
        probed = overdue or watched[:1]
        pools = [timers.first for timers in probed if timers.first is not None]
        self._writer.probe(pools, min(now, self._heard_until()))

    def _tick(self, watched: list[_Timers], now: int) -> None:
        self._under_way = {name: tick for name, tick in self._under_way.items() if now - tick.written_at < _TICK_LOST}
        room = _EXPIRIES_UNDER_WAY - sum(tick.most_expiries for tick in self._under_way.values())
        for timers in watched:
            proven = min(*timers.probes_back, self._writer.reachable_until)
            if proven == 0 or not timers.is_due_by(proven):
                continue
            tick = WorkerTick(proven, self._writer.reachable_since)
            for name, due in timers.due.items():
                if due <= proven and name not in self._under_way and room > 0:
                    size = min(len(timers.pools[name]), EXPIRIES_A_TICK) + 1
                    self._under_way[name] = _TickUnderWay(now, size)
                    room -= size
                    self._writer.write(name, timers.served.claim.partition, tick)
