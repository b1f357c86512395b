"""The relay's loop: read a batch of the source topic, translate it, and commit it in one transaction.

Translating keeps no state. So after any failure the relay forgets what it has read, and goes on from the positions
that were committed.
"""

import time
from concurrent.futures import wait
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import structlog
from confluent_kafka import KafkaException, Message, TopicPartition
from msgspec.structs import replace

from stream_ws.engines.source.batch import BatchTranslator, SourceBatch
from stream_ws.engines.source.positions import READ_AGAIN, Position, positions_topic
from stream_ws.engines.source.topic import SourceTopic
from stream_ws.engines.traces import OFFSET_NOTE
from stream_ws.engines.transactional.membership import Claim, Membership
from stream_ws.engines.transactional.transactions import OutcomeUnknown, Transactions, fence
from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import is_permanent
from stream_ws.kafka.continuity import check_offset
from stream_ws.kafka.disposal import in_background
from stream_ws.kafka.metadata import topic_configs
from stream_ws.kafka.reading import OffsetGone, Reader
from stream_ws.kafka.retries import warn
from stream_ws.kafka.topic_checks import DataLoss
from stream_ws.kafka.topics import Layout, TopicPlan, largest_batch, require
from stream_ws.kafka.transactional import GaveUp
from stream_ws.monitoring.status import Status
from stream_ws.processing.mapping.rules import Rules
from stream_ws.processing.mapping.translator import Translator

log = structlog.get_logger()

_BATCH_SIZE = 2000
_CHECK_EVERY_SECONDS = 5  # An idle relay looks this often whether its topics are still the same.
_REGISTRY_PAUSE_SECONDS = 1
# A fenced relay needs this long to hear that it was expelled. Until then it would fence its successor in turn.
_FAILURE_PAUSE_SECONDS = 1
_STOP_SECONDS = 3  # A stopping relay waits this long for Kafka to take its last batch.


@dataclass
class _Partition:
    claim: Claim
    position: Position  # as committed
    interruptions_checked: int  # The reader's count of connection errors when the position was last known to hold.
    paused_until: float | None = None  # While the schema registry is down, the partition is not read.
    held_back: int = 0  # So many offsets had been read, and not translated, when it was paused.


class Relay:
    """Create it after the worker, which creates the topics that it writes to. `run` translates until `stop`."""

    def __init__(self, source: SourceTopic, rules: Rules, status: Status, plan: TopicPlan) -> None:
        connection = source.connection
        source.prepare(plan)
        layout = _layout(source)
        translator = Translator(rules, lambda notice: log.warning(notice, topic=source.name))
        self._connection = connection
        self._source = source
        self._status = status
        self._translator = BatchTranslator(source.name, translator, rules, layout)
        self._id_stem = f"source.{source.name}"
        self._transactions = Transactions(connection, layout.batch_bytes, self._keep_going, self._id_stem)
        self._membership = Membership(connection, source.name, source.group)
        self._reader = Reader(connection, source.name)
        self._partitions: dict[int, _Partition] = {}
        self._fenced: set[Claim] = set()
        self._checked_at = time.monotonic()
        self._stopped_at: float | None = None

    def stop(self) -> None:
        """Finish the batch in flight and leave the group. This is safe in a signal handler and from any thread."""
        self._stopped_at = self._stopped_at or time.monotonic()

    def run(self) -> None:
        with self._reader, self._membership:
            while not self._stopped_at:
                try:
                    self._step()
                except (KafkaException, GaveUp) as failure:
                    self._recover_from(failure)
                except OffsetGone as gone:
                    self._explain_and_stop(gone)

    def _keep_going(self) -> bool:
        return not self._stopped_at or time.monotonic() - self._stopped_at < _STOP_SECONDS

    def _step(self) -> None:
        self._follow_group()
        self._resume_paused()
        taken = self._reader.take(0.1, _BATCH_SIZE)
        if taken or time.monotonic() - self._checked_at > _CHECK_EVERY_SECONDS:
            self._source.check_unchanged()
            self._checked_at = time.monotonic()
        batches = [self._translate(self._partitions[number], messages) for number, messages in taken.items()]
        advanced = [batch for batch in batches if batch.position != self._partitions[batch.claim.partition].position]
        if advanced:
            with self._membership.batch_lock:
                self._commit(advanced)
        for batch in batches:
            self._publish(batch)
        is_waiting = any(partition.paused_until is not None for partition in self._partitions.values())
        held_back = sum(partition.held_back for partition in self._partitions.values())
        self._status.source_lagging(self._reader.lag() + held_back, is_waiting)

    def _follow_group(self) -> None:
        claims = self._membership.claims()
        for number, partition in list(self._partitions.items()):
            if claims.get(number) is not partition.claim:
                self._forget(number)
        self._fenced &= set(claims.values())
        gained = [number for number in claims if number not in self._partitions]
        if not gained:
            return
        self._fence([claims[number] for number in gained if claims[number] not in self._fenced])

        def is_still_wanted() -> bool:
            # The wait may be for a transaction that only the fence of a newer claim will end.
            return not self._stopped_at and self._membership.claims() == claims

        for number, position in self._source.starting_positions(gained, is_still_wanted).items():
            self._partitions[number] = _Partition(claims[number], position, self._reader.interruptions)
            self._reader.start(number, position.offset)
        log.info("reading the source topic", topic=self._source.name, partitions=sorted(self._partitions))

    def _fence(self, claims: list[Claim]) -> None:
        fences = [in_background(partial(fence, self._connection, claim, self._id_stem), "fence") for claim in claims]
        while wait(fences, 0.2).not_done:
            if self._stopped_at:
                raise GaveUp("the worker is stopping")
        for claim, finished in zip(claims, fences, strict=True):
            finished.result()
            self._fenced.add(claim)

    def _forget(self, number: int) -> None:
        del self._partitions[number]
        self._reader.stop(number)

    def _resume_paused(self) -> None:
        for number, partition in self._partitions.items():
            is_due = partition.paused_until is not None and partition.paused_until <= time.monotonic()
            if is_due and number not in self._reader.positions:
                self._reader.start(number, partition.position.offset)
                partition.held_back = 0

    def _translate(self, partition: _Partition, messages: list[Message]) -> SourceBatch:
        number = partition.claim.partition
        interruptions = self._reader.interruptions
        if messages and partition.interruptions_checked != interruptions:
            # The log may have been cut short, and have grown again, while the reader was disconnected.
            reached = replace(partition.position, offset=messages[0].offset() or 0)
            self._source.check_follows_on(number, reached, self._keep_going)
            partition.interruptions_checked = interruptions
        return self._translator.translate(partition.claim, partition.position, messages, self._reader.positions[number])

    def _commit(self, batches: list[SourceBatch]) -> None:
        self._check_still_ours(batches)
        producer = self._transactions.begin(batches[0].claim)
        for batch in batches:
            batch.write(producer, self._source)
        self._transactions.flush()
        # The brokers refuse these offsets from a relay that has been expelled from the group, and with them the batch.
        group_metadata = self._membership.group_metadata
        self._check_still_ours(batches)
        if group_metadata is None:
            raise GaveUp("the worker is outside the source topic's consumer group")
        topic = self._source.name
        offsets = [TopicPartition(topic, at.claim.partition, at.position.offset, OFFSET_NOTE) for at in batches]
        self._transactions.send_offsets(offsets, group_metadata)
        self._transactions.commit()

    def _check_still_ours(self, batches: list[SourceBatch]) -> None:
        if not all(batch.claim.held for batch in batches):
            raise GaveUp("a partition has gone to another worker")

    def _publish(self, batch: SourceBatch) -> None:
        number = batch.claim.partition
        partition = self._partitions[number]
        partition.position = batch.position
        self._status.translated(len(batch.events), batch.skipped, len(batch.dead_letters))
        where = {"topic": self._source.name, "partition": number}
        if batch.dead_letters:
            log.warning("source records refused", **where, count=len(batch.dead_letters), first=batch.first_refusal)
        if batch.blocked_by:
            warn("waiting for the schema registry", **where, cause=str(batch.blocked_by))
            partition.held_back = self._reader.positions[number] - batch.position.offset
            self._reader.stop(number)
            partition.paused_until = time.monotonic() + _REGISTRY_PAUSE_SECONDS
        elif partition.paused_until is not None:
            log.info("the schema registry answers again", **where)
            partition.paused_until = None

    def _recover_from(self, failure: KafkaException | GaveUp) -> None:
        cause = failure.args[0] if isinstance(failure, KafkaException) else failure
        explanation = self._connection.explain(failure) if isinstance(failure, KafkaException) else str(failure)
        for number in list(self._partitions):
            self._forget(number)
        try:
            self._transactions.abort(cause)
        except OutcomeUnknown:
            time.sleep(_FAILURE_PAUSE_SECONDS)
            with suppress(KafkaException):  # The transaction's timeout then ends it instead.
                self._transactions.settle()
        if isinstance(failure, KafkaException) and is_permanent(failure.args[0]):
            raise StreamWsError(f"cannot translate {self._source.name}: {explanation}")
        if not self._stopped_at:
            warn(
                "translating was interrupted; going on from the last commit", topic=self._source.name, cause=explanation
            )
            time.sleep(0.1)

    def _explain_and_stop(self, gone: OffsetGone) -> None:
        with suppress(KafkaException):
            self._source.check_unchanged()  # A topic that was recreated is the more telling cause.
            check_offset(self._connection, gone.topic, gone.partition, gone.offset, READ_AGAIN)
        raise DataLoss(f"{gone}: {READ_AGAIN}")


def _layout(source: SourceTopic) -> Layout:
    connection = source.connection
    written = [connection.topics.events, connection.topics.dead_letters, positions_topic(connection)]
    limit = largest_batch(connection, topic_configs(connection, written).values())
    return Layout(require(connection, connection.topics.events), allocation_partitions=0, largest_batch=limit)
