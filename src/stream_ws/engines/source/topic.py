"""The source topic, and the checks that it still holds every record that has yet to be translated."""

from functools import partial

import structlog
from confluent_kafka import KafkaError, KafkaException

from stream_ws.engines.source.positions import READ_AGAIN, Position, positions_lost, positions_topic, read_positions
from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import Connection
from stream_ws.kafka.continuity import check_last_read, check_offset
from stream_ws.kafka.metadata import NotAllowed, Presence, TopicState, describe_settled, group_offsets, topic_configs
from stream_ws.kafka.reading import LOOKUP_SECONDS, Reader, spans
from stream_ws.kafka.retries import retry
from stream_ws.kafka.topic_checks import check_only_compacted, check_same_topic, check_visible, is_compacted
from stream_ws.kafka.topics import TopicPlan, ensure
from stream_ws.kafka.transactional import KeepGoing

log = structlog.get_logger()


class SourceTopic:
    """Creating one checks that the topic exists. A check raises `DataLoss`, or `KafkaException` without an answer."""

    def __init__(self, connection: Connection, name: str) -> None:
        self.connection = connection
        self.name = name
        self.group = f"{connection.prefix}.source.{name}"
        self._positions = positions_topic(connection)
        if name in (*connection.topics, self._positions):
            raise StreamWsError(f"--source-topic is for somebody else's topic, and {name} is one of the deployment's")
        state = describe_settled(connection, [name])[name]
        check_visible(name, state)
        if state.presence is Presence.ABSENT:
            raise StreamWsError(
                f"there is no source topic {name} at {connection.servers}: check --source-topic; "
                f"if the topic was deleted after a worker had read it, have it created again and {READ_AGAIN}"
            )
        self._states = {name: state}

    @property
    def partitions(self) -> int:
        """As of the latest check. The topic's owner may add more."""
        return self._states[self.name].partitions

    def prepare(self, plan: TopicPlan) -> None:
        """Create the topic of positions if this is the first start. The events topic must exist."""
        connection = self.connection
        # The offsets are read first, because another worker may be creating the topic and committing right now.
        was_used = bool(self._group_offsets())
        if was_used and describe_settled(connection, [self._positions])[self._positions].presence is Presence.ABSENT:
            raise positions_lost(connection, self.name)
        ensure(connection, [self._positions], plan._replace(partitions=1, compacted=True))
        self._states |= describe_settled(connection, [self._positions, connection.topics.events])
        check_only_compacted(self._positions, topic_configs(connection, [self._positions])[self._positions])
        if self._is_compacted():
            log.warning(
                "the source topic is compacted, so a worker that falls behind sees only the last record of each key",
                topic=self.name,
            )

    def position_at(self, offset: int) -> Position:
        return Position(offset, self._states[self.name].id, self._states[self.connection.topics.events].id)

    def check_unchanged(self) -> None:
        """A consumer goes on at its old offset in a recreated topic and reports nothing, so only the id shows it."""
        states = self._describe()
        for name, known in self._states.items():
            check_same_topic(name, states[name], known.id, READ_AGAIN)
        self._states = states

    def starting_positions(self, partitions: list[int], keep_going: KeepGoing) -> dict[int, Position]:
        """Where to go on in each partition. Raises `GaveUp` if `keep_going` ends the wait."""
        self.check_unchanged()
        committed = (
            self._group_offsets()
        )  # These are read first, so that the positions cannot be behind them by chance.
        stored = read_positions(self.connection, self.name, keep_going)
        events = self.connection.topics.events
        for known in stored.values():
            check_same_topic(self.name, self._states[self.name], known.source_id, READ_AGAIN)
            check_same_topic(events, self._states[events], known.events_id, READ_AGAIN)
        positions = {}
        for partition in partitions:
            position = stored.get(partition)
            if committed.get(partition, 0) > (position.offset if position else 0):
                raise positions_lost(self.connection, self.name)
            if position:
                self.check_follows_on(partition, position, keep_going)
            positions[partition] = position or self._first_position(partition)
        return positions

    def check_follows_on(self, partition: int, position: Position, keep_going: KeepGoing) -> None:
        check_offset(self.connection, self.name, partition, position.offset, READ_AGAIN)
        # Compaction may have removed the last record for good reason, so there its absence proves nothing.
        if position.last_record and self._is_compacted() is False:
            with Reader(self.connection, self.name) as reader:
                check_last_read(reader, partition, position.offset, position.last_record, keep_going, READ_AGAIN)

    def _first_position(self, partition: int) -> Position:
        start = spans(self.connection, self.name, [partition])[partition].start
        if start > 0:
            log.warning(
                "older records of the source topic have expired; clients that arrived only in those are not known",
                topic=self.name,
                partition=partition,
                offset=start,
            )
        return self.position_at(start)

    def _group_offsets(self) -> dict[int, int]:
        """Only those that a relay committed count. An operator's tool leaves no note on an offset that it moves."""
        look_up = partial(group_offsets, self.connection, self.group, self.name, range(self.partitions))
        places = retry(self.connection, f"read the offsets of the group {self.group}", look_up, LOOKUP_SECONDS)
        return {place.partition: place.offset for place in places if place.metadata}

    def _is_compacted(self) -> bool | None:
        """None if we may not read the settings of the topic, which is not ours."""
        try:
            return is_compacted(topic_configs(self.connection, [self.name])[self.name])
        except NotAllowed:
            return None
        except StreamWsError as error:
            raise _silence(error) from None

    def _describe(self) -> dict[str, TopicState]:
        try:
            return describe_settled(self.connection, list(self._states))
        except StreamWsError as error:
            raise _silence(error) from None


def _silence(error: StreamWsError) -> KafkaException:
    """A look-up that ends a command is no reason to stop a running worker, which tries again instead."""
    return KafkaException(KafkaError(KafkaError._TIMED_OUT, str(error)))
