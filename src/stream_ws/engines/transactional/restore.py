"""Bringing a partition's pools back from the table, in the background, while the worker's other partitions flow."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple

import structlog
from confluent_kafka import KafkaException

from stream_ws.engines.data_loss import check_events, check_headers, check_table, first_event, table_behind
from stream_ws.engines.deployment import Deployment, check_may_restate
from stream_ws.engines.traces import Traces, find_traces
from stream_ws.engines.transactional.garbage import collector_paused
from stream_ws.engines.transactional.membership import Claim
from stream_ws.engines.transactional.transactions import fence
from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import is_permanent
from stream_ws.kafka.continuity import check_offset
from stream_ws.kafka.disposal import in_background
from stream_ws.kafka.reading import Reader
from stream_ws.kafka.table_reading import read_table
from stream_ws.kafka.tails import NoAnswer
from stream_ws.kafka.transactional import GaveUp
from stream_ws.processing.checkpoint import Checkpoint
from stream_ws.processing.fixed_settings import START_AFRESH
from stream_ws.processing.pools import Pools
from stream_ws.processing.settings import Settings
from stream_ws.processing.table import Snapshot

log = structlog.get_logger()

_AT_ONCE = 8
_PAUSE_SECONDS = 0.5


class Restored(NamedTuple):
    pools: Pools
    checkpoint: Checkpoint | None  # This is None if the table's partition is empty.
    next_event: int  # Reading goes on at this offset of the events topic.
    table_end: int  # The table's next record will have at least this offset.
    seconds: float


class Restorer:
    """Each restore runs on a thread of its own. It ends with `GaveUp` once its claim is no longer held."""

    def __init__(self, deployment: Deployment, settings: Settings) -> None:
        self._deployment = deployment
        self._connection = deployment.connection
        self._settings = settings
        # These limits are separate, because a read may be waiting for the very transaction that a queued fence aborts.
        self._fences = threading.Semaphore(_AT_ONCE)
        self._reads = threading.Semaphore(_AT_ONCE)

    def take_over(self, claim: Claim, only_worker: bool) -> Future[Restored]:
        """Restore a partition that was another worker's. `only_worker` says that this worker owns all of them."""
        return self._start(claim, lambda: self._take_over(claim, only_worker))

    def reload(self, claim: Claim, table_end: int) -> Future[Restored]:
        """Restore one of this worker's own partitions, whose table is known to reach `table_end`."""
        return self._start(claim, lambda: self._reload(claim, table_end))

    def _start(self, claim: Claim, attempt: Callable[[], Restored]) -> Future[Restored]:
        return in_background(lambda: self._keep_trying(claim, attempt), f"restore-{claim.partition}")

    def _keep_trying(self, claim: Claim, attempt: Callable[[], Restored]) -> Restored:
        while claim.held:
            try:
                return attempt()
            except GaveUp:
                continue  # Either the claim has gone, or `fence` has logged why Kafka does not answer.
            except NoAnswer as error:
                log.warning("restore failed; trying again", partition=claim.partition, cause=str(error))
            except KafkaException as error:
                cause = self._connection.explain(error)
                if is_permanent(error.args[0]):
                    raise StreamWsError(f"cannot restore partition {claim.partition}: {cause}") from None
                log.warning("restore failed; trying again", partition=claim.partition, cause=cause)
                time.sleep(_PAUSE_SECONDS)
        raise GaveUp

    def _take_over(self, claim: Claim, only_worker: bool) -> Restored:
        """Fence the previous owner, read the table, and check it against the decisions and the events."""
        began = time.monotonic()
        connection = self._connection
        partition = claim.partition
        layout = self._deployment.layout
        events = connection.topics.events
        if partition >= layout.partitions:
            raise StreamWsError(
                f"partitions were added to {events}, which moves pools away from their rows: {START_AFRESH}"
            )
        with self._fences:
            if claim.held:
                fence(connection, claim)
        with self._reads:
            group = self._deployment.group
            traces = find_traces(connection, group, [partition], layout.partitions, layout.allocation_partitions)
            snapshot, table_end = self._read(claim, traces[partition])
            if snapshot.checkpoint:
                self._check_settings(snapshot.checkpoint, only_worker)
                with Reader(connection, events) as reader:
                    state = self._deployment.states[events]
                    check_events(reader, partition, state, snapshot.checkpoint, lambda: claim.held)
        return self._build(claim, snapshot, table_end, began)

    def _reload(self, claim: Claim, known_end: int) -> Restored:
        """Nobody else has written since the takeover, so this needs no fence and fewer checks."""
        began = time.monotonic()
        with self._reads:
            snapshot, table_end = self._read(claim, Traces())
        if table_end < known_end:
            raise table_behind(self._deployment.table, claim.partition, f"it has had {known_end} records")
        if snapshot.checkpoint:
            events = self._connection.topics.events
            check_offset(self._connection, events, claim.partition, snapshot.checkpoint.offset)
        return self._build(claim, snapshot, table_end, began)

    def _read(self, claim: Claim, traces: Traces) -> tuple[Snapshot, int]:
        """The records of the table's partition, and the offset at which it ends."""
        snapshot = Snapshot()
        span = read_table(self._connection, claim.partition, snapshot, lambda: claim.held)
        if not claim.held:
            raise GaveUp
        table = self._deployment.table
        check_table(table, claim.partition, span, snapshot.checkpoint, traces)
        check_headers(table, claim.partition, snapshot.headers, traces)
        return snapshot, span.end

    def _check_settings(self, checkpoint: Checkpoint, only_worker: bool) -> None:
        if checkpoint.in_use:
            self._deployment.fixed.check(checkpoint.ground)
        else:
            check_may_restate(self._deployment, checkpoint.ground, only_worker)

    def _build(self, claim: Claim, snapshot: Snapshot, table_end: int, began: float) -> Restored:
        checkpoint = snapshot.checkpoint
        next_event = checkpoint.offset if checkpoint else first_event(self._connection, claim.partition)
        with collector_paused():
            pools = snapshot.into_pools(self._settings)
        return Restored(pools, checkpoint, next_event, table_end, time.monotonic() - began)
