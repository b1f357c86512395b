"""Bringing a partition's pools back from the table, in the background, while the worker's other partitions flow."""

import threading
import time
from concurrent.futures import Future
from typing import NamedTuple

import structlog
from confluent_kafka import KafkaException

from stream_ws.engines.data_loss import events_gone
from stream_ws.engines.transactional.membership import Claim
from stream_ws.engines.transactional.transactions import GaveUp, take_over
from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import Connection, is_permanent
from stream_ws.kafka.disposal import discard, in_background
from stream_ws.kafka.reading import spans
from stream_ws.kafka.table_reading import read_table
from stream_ws.processing.fixed_settings import START_AFRESH, FixedSettings
from stream_ws.processing.pools import Pools
from stream_ws.processing.settings import Settings
from stream_ws.processing.table import Snapshot

log = structlog.get_logger()

_AT_ONCE = 8


class Restored(NamedTuple):
    pools: Pools
    offset: int  # of the next event
    checkpointed: bool
    seconds: float


class Restorer:
    def __init__(self, connection: Connection, settings: Settings, ground: FixedSettings) -> None:
        self._connection = connection
        self._settings = settings
        self._ground = ground
        # Separate, because a read may be waiting for the very transaction that a queued fence will abort.
        self._fences = threading.Semaphore(_AT_ONCE)
        self._reads = threading.Semaphore(_AT_ONCE)

    def start(self, claim: Claim, fence: bool) -> Future[Restored]:
        """The restore stops short once the claim is no longer held."""
        return in_background(lambda: self._persevere(claim, fence), f"restore-{claim.partition}")

    def _persevere(self, claim: Claim, fence: bool) -> Restored:
        while claim.held:
            try:
                return self._restore(claim, fence)
            except GaveUp:
                continue
            except KafkaException as error:
                cause = self._connection.explain(error)
                if is_permanent(error.args[0]):
                    raise StreamWsError(f"cannot restore partition {claim.partition}: {cause}") from None
                log.warning("restore failed; trying again", partition=claim.partition, cause=cause)
                time.sleep(0.5)
        raise GaveUp

    def _restore(self, claim: Claim, fence: bool) -> Restored:
        connection, partition = self._connection, claim.partition
        if partition >= self._ground.partitions:
            raise StreamWsError(
                f"partitions were added to {connection.topics.events}, which moves pools: {START_AFRESH}"
            )
        began = time.monotonic()
        with self._fences:
            if fence and claim.held:
                discard(take_over(connection, claim, lambda: True))
        snapshot = Snapshot()
        with self._reads:
            read_table(connection, partition, snapshot, lambda: claim.held)
        if not claim.held:
            raise GaveUp
        events = spans(connection, connection.topics.events, [partition])[partition]
        if checkpoint := snapshot.checkpoint:
            self._ground.check(checkpoint.ground)
            if not events.start <= checkpoint.offset <= events.end:
                raise events_gone(connection, partition)
        pools = snapshot.into_pools(self._settings)
        offset = checkpoint.offset if checkpoint else events.start
        return Restored(pools, offset, checkpoint is not None, time.monotonic() - began)
