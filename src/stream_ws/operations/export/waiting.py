"""The events that no worker has scheduled yet. They are in neither the table nor the decisions."""

from collections.abc import Iterator, Mapping

from confluent_kafka import KafkaException, TopicPartition

from stream_ws.kafka.connection import Connection
from stream_ws.kafka.disposal import discard
from stream_ws.kafka.metadata import describe
from stream_ws.kafka.reading import LOOKUP_SECONDS, spans
from stream_ws.kafka.recording import committed, event_in
from stream_ws.kafka.topics import partition_counts
from stream_ws.processing.checkpoint import Checkpoint
from stream_ws.processing.events import Event
from stream_ws.processing.mapping.keys import KeyFormat
from stream_ws.processing.settings import Clock
from stream_ws.processing.ticks import worker_tick
from stream_ws.scheduling.refusals import Refusal


class Backlog:
    """The part of the events topic that comes after the workers' positions."""

    def __init__(self, connection: Connection, checkpoints: Mapping[int, Checkpoint]) -> None:
        self.doubts: list[str] = []
        self.any_scheduled = False  # Some worker has got past the start of a partition.
        self._connection = connection
        self._on_wall_clock = any(checkpoint.ground.clock is Clock.WALL for checkpoint in checkpoints.values())
        self._topic = connection.topics.events
        self._starts: dict[int, int] = {}
        partitions = range(partition_counts(connection).get(self._topic, 0))
        if not partitions:
            self.doubts.append(f"there is no topic {self._topic}, so any events that were waiting in it are lost")
            return
        positions = {partition: checkpoint.offset for partition, checkpoint in checkpoints.items()}
        if len(positions) < len(partitions):
            positions = self._group_offsets(partitions) | positions
        self.any_scheduled = any(positions.values())
        topic_id = describe(connection, [self._topic])[self._topic].id
        for partition, span in spans(connection, self._topic, partitions).items():
            position = positions.get(partition, 0)
            if position > span.end or _is_other_topic(checkpoints.get(partition), topic_id):
                self.doubts.append(
                    f"{self._topic} partition {partition} was cut short or recreated, so all of its events are taken "
                    "to be waiting, and some may be lost"
                )
                position = 0
            elif position < span.start:
                self.doubts.append(f"events in {self._topic} partition {partition} expired before they were scheduled")
            self._starts[partition] = position

    def events(self, slot_length: int, key_format: KeyFormat) -> Iterator[Event]:
        """Records that are no events are left out, and so are the workers' own ticks.

        The wall clock ignores the times that events state, so there each event gets the time of its record.
        """
        if not self._starts:
            return
        for message in committed(self._connection, self._topic, starts=self._starts):
            try:
                event = event_in(message, slot_length, key_format, self._on_wall_clock)
            except Refusal:
                continue
            if event.type == "tick" and worker_tick(message):
                continue
            yield event

    def _group_offsets(self, partitions: range) -> dict[int, int]:
        """Workers also commit their positions to their consumer group, which outlives a lost table for a while."""
        consumer = self._connection.consumer({"group.id": f"{self._connection.prefix}.workers"})
        places = [TopicPartition(self._topic, partition) for partition in partitions]
        try:
            found = consumer.committed(places, timeout=LOOKUP_SECONDS)
        except KafkaException as error:
            cause = self._connection.explain(error)
            self.doubts.append(f"the workers' offsets cannot be read ({cause}), so old events may count as waiting")
            return {}
        finally:
            discard(consumer)
        return {place.partition: place.offset for place in found if place.offset >= 0}


def _is_other_topic(checkpoint: Checkpoint | None, topic_id: str | None) -> bool:
    known_id = checkpoint and checkpoint.topic_ids and checkpoint.topic_ids.events
    return bool(known_id and topic_id and known_id != topic_id)
