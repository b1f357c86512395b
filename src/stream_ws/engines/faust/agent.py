"""The agent. For each batch: decisions are acknowledged, then the table is written, and only then the input is acked.

A crash can therefore repeat records but never lose or change one. The outputs go through an idempotent producer of our
own, because Faust's may reorder them when it retries.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import faust
from confluent_kafka import KafkaError, Message
from faust.transport.consumer import Consumer
from faust.types import TP, EventT, ProcessingGuarantee, StreamT
from msgspec.structs import replace

from stream_ws.engines.data_loss import lost_records
from stream_ws.engines.deployment import open_deployment
from stream_ws.engines.faust.entries import EntryProcessor, Progress, entry_key
from stream_ws.engines.output import write_output
from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import DEFAULT_PREFIX, Connection
from stream_ws.kafka.reading import BATCH, OffsetGone, Reader, spans
from stream_ws.kafka.topics import TopicPlan
from stream_ws.monitoring.logs import log_output
from stream_ws.monitoring.status import Status
from stream_ws.processing.events import encode
from stream_ws.processing.fixed_settings import FixedSettings
from stream_ws.processing.processor import Output
from stream_ws.processing.records import Record
from stream_ws.processing.settings import Clock, Settings

_LINGER_SECONDS = 0.05


def mount(
    app: faust.App,
    settings: Settings | None = None,
    *,
    prefix: str = DEFAULT_PREFIX,
    config: Mapping[str, str] | None = None,
    plan: TopicPlan = TopicPlan(),  # noqa: B008
    status: Status | None = None,
) -> "Scheduler":
    """Add the scheduler to an app, as one agent and one table.

    It reaches the app's brokers at once, to create and check the topics. `config` holds librdkafka properties for our
    own clients, such as the app's TLS and SASL settings.
    """
    settings = settings or Settings()
    if settings.clock is Clock.WALL:
        raise StreamWsError(
            "the Faust engine cannot use the wall clock, because after a crash it must repeat the very same "
            "decisions: use --clock event, or --engine kafka"
        )
    if ProcessingGuarantee(app.conf.processing_guarantee) is ProcessingGuarantee.EXACTLY_ONCE:
        raise StreamWsError("mount the scheduler in an at_least_once app: Faust's exactly_once can lose table updates")
    if not app.conf.stream_wait_empty:
        raise StreamWsError("the app needs stream_wait_empty, so that no batch outlives a rebalance")
    servers = ",".join(f"{url.host}:{url.port or 9092}" for url in app.conf.broker)
    return Scheduler(app, Connection(servers, prefix, config), settings, plan, status or Status())


class _FaustRecord:
    def __init__(self, event: EventT[bytes]) -> None:
        self._message = event.message

    def key(self) -> bytes | None:
        return self._message.key

    def value(self) -> bytes | None:
        return self._message.value

    def headers(self) -> Any:
        return self._message.headers

    def timestamp(self) -> tuple[int, int]:
        return 0, round(self._message.timestamp * 1000) if self._message.timestamp else -1

    def offset(self) -> int:
        return self._message.offset


@dataclass
class _Partition:
    processor: EntryProcessor
    progress: Progress


class Scheduler:
    def __init__(self, app: faust.App, connection: Connection, settings: Settings, plan: TopicPlan, status: Status):
        topics = connection.topics
        self.status = status
        self._connection, self._settings = connection, settings
        self._layout = layout = open_deployment(connection, topics.faust_table, app.conf.id, settings, plan).layout
        self._ground = FixedSettings.of(settings, layout.partitions, layout.allocation_partitions)
        self._failures: list[KafkaError] = []
        self._producer = connection.producer({"on_delivery": self._note_failure, "batch.size": layout.batch_bytes})
        self._room = min(layout.room, app.conf.producer_max_request_size - 1024)
        self._partitions: dict[int, _Partition] = {}
        self._app = app
        raw: dict[str, Any] = {"key_type": bytes, "value_type": bytes, "partitions": layout.partitions}
        plain = {**raw, "key_serializer": "raw", "value_serializer": "raw", "allow_empty": True}
        changelog = app.topic(topics.faust_table, acks=False, **plain)
        self.table = app.Table(topics.faust_table, store="memory://", changelog_topic=changelog, **raw)
        self.table.on_recover(self._recovered)
        self.agent = app.agent(app.topic(topics.events, **plain), name=f"{connection.prefix}.scheduler")(self._serve)

    async def _recovered(self) -> None:
        """After a rebalance the table may be ahead of memory, so pools are built from it again."""
        try:
            for number in self._partitions:
                self.status.released(number)
            owned = self._app.assignor.assigned_actives()
            numbers = [place.partition for place in owned if place.topic == self._connection.topics.events]
            self._partitions = {number: await asyncio.to_thread(self._restore, number) for number in numbers}
            await self._commit_checkpoints()
            self.status.ready = True
        except Exception as error:  # Faust would drop it unseen
            await self._app.crash(error)

    async def _commit_checkpoints(self) -> None:
        """Faust may discard what it fetched during recovery, and then rewinds only to an offset that is committed."""
        events = self._connection.topics.events
        if offsets := {TP(events, number): partition.progress.offset for number, partition in self._partitions.items()}:
            await cast(Consumer, self._app.consumer)._commit(offsets)

    def _restore(self, number: int) -> _Partition:
        began, stored = time.monotonic(), dict(self.table.data.items())
        entries = [value for key, value in stored.items() if key.startswith(b"[%d," % number)]
        processor = EntryProcessor(entries, self._settings, self._ground, number, self._room)
        first = spans(self._connection, self._connection.topics.events, [number])[number].start
        progress = Progress.start(stored.get(entry_key(number)), first, self._ground, self._settings)
        self.status.restored(number, processor.pools.values(), time.monotonic() - began)
        return _Partition(processor, progress)

    async def _serve(self, stream: StreamT[bytes]) -> None:
        try:
            async for batch in stream.noack_take(BATCH, within=_LINGER_SECONDS):  # type: ignore[attr-defined]
                by_partition = defaultdict(list)
                for event in cast(Sequence[EventT[bytes]], batch):
                    by_partition[event.message.partition].append(_FaustRecord(event))
                for number, records in by_partition.items():
                    await self._handle(number, records)
                for event in batch:
                    await stream.ack(event)
        except Exception as error:  # Faust would restart the agent, with memory ahead of the table
            await self._app.crash(error)

    async def _handle(self, number: int, records: Sequence[Record]) -> None:
        partition = self._partitions[number]
        start = partition.progress.offset
        if not (records := [record for record in records if record.offset() >= start]):
            return
        end = records[-1].offset() + 1
        if any(record.offset() != expected for expected, record in enumerate(records, start)):
            records = await asyncio.to_thread(self._read_committed, number, start, end)
        output = partition.processor.process(records)
        await self._advance(number, replace(partition.progress, begun=max(partition.progress.begun, end)))
        await asyncio.to_thread(self._write, output)
        await asyncio.gather(*(self._store(number, *entry) for entry in partition.processor.changed_entries()))
        await self._advance(number, replace(partition.progress, offset=end))
        self.status.committed(number, output, partition.processor.pools)
        log_output(number, output)

    def _read_committed(self, number: int, start: int, end: int) -> list[Message]:
        """Faust acks and skips events that a rebalance overtakes, so a stretch with holes is read from the topic."""
        with Reader(self._connection, self._connection.topics.events) as reader:
            reader.start(number, start)
            try:
                batches = list(reader.until({number: end}))
            except OffsetGone as gone:
                raise lost_records(self._connection, gone) from None
        return [message for batch in batches for message in batch if (message.offset() or 0) < end]

    def _write(self, output: Output) -> None:
        write_output(self._producer, output, self._connection.topics, self._layout)
        self._producer.flush()
        if self._failures:
            raise StreamWsError(f"cannot write to Kafka: {self._connection.explain(self._failures[0])}")

    async def _advance(self, number: int, progress: Progress) -> None:
        await self._store(number, entry_key(number), encode(progress))
        self._partitions[number].progress = progress

    async def _store(self, number: int, key: bytes, value: bytes) -> None:
        """What `table[key] = value` does, but it waits until the changelog has it."""
        self.table.data[key] = value
        await self.table.send_changelog(number, key, value)

    def _note_failure(self, error: KafkaError, _: Message) -> None:
        self._failures.append(error)
