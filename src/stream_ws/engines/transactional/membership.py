"""Which partitions this worker owns.

The group's consumer reads nothing and has a thread to itself, so no restore or round, however long, costs the worker
its membership. Rebalances are cooperative: partitions that do not move are never revoked.
"""

import threading
import time
from dataclasses import dataclass
from typing import Self

import structlog
from confluent_kafka import OFFSET_END, Consumer, KafkaError, KafkaException, TopicPartition

from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import Connection, is_permanent
from stream_ws.kafka.disposal import discard

log = structlog.get_logger()

_TUNING = {
    "partition.assignment.strategy": "cooperative-sticky",
    "auto.offset.reset": "latest",
    "enable.partition.eof": False,
}
_FINISH_SECONDS = 3  # how long a revocation waits for the batch in flight
_JOIN_SECONDS = 20  # outside the group, after which a new consumer tries
_LEAVE_SECONDS = 3
_REPEAT_WARNING_SECONDS = 30


@dataclass(eq=False)
class Claim:
    """One unbroken ownership of a partition. A partition that leaves and returns gets a new claim."""

    partition: int
    held: bool = True


class Membership:
    def __init__(self, connection: Connection) -> None:
        self.joined = False
        # The group metadata by which a broker refuses the commit of an expelled worker; None while we are no member.
        # Take it first and check claims after: a newer generation begins only once its revocations have been seen.
        self.proof: object | None = None
        self.batch_lock = threading.Lock()  # held while a batch is decided and committed
        self._connection = connection
        self._claims: dict[int, Claim] = {}
        self._failure: Exception | None = None
        self._warned_at = -float("inf")
        self._leaving = threading.Event()
        self._outside_since = time.monotonic()
        self._thread = threading.Thread(target=self._attend, name="membership", daemon=True)

    def __enter__(self) -> Self:
        self._consumer = self._subscribe()
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._leaving.set()
        self._thread.join(_LEAVE_SECONDS)

    def claims(self) -> dict[int, Claim]:
        if self._failure:
            raise self._failure
        return self._claims.copy()

    def _subscribe(self) -> Consumer:
        connection, self._outside_since = self._connection, time.monotonic()
        group = f"{connection.prefix}.workers"
        consumer = connection.consumer({**_TUNING, "group.id": group, "error_cb": self._note_error})
        consumer.subscribe(
            [connection.topics.events], on_assign=self._assigned, on_revoke=self._revoked, on_lost=self._lost
        )
        return consumer

    def _attend(self) -> None:
        try:
            while not self._leaving.is_set():
                if (message := self._consumer.poll(0.1)) and (error := message.error()):
                    self._note_error(error)
                self._renew_proof()
                if not self.joined and time.monotonic() - self._outside_since > _JOIN_SECONDS:
                    stale, self._consumer = self._consumer, self._subscribe()
                    discard(stale)
        except KafkaException as error:
            self._failure = StreamWsError(f"cannot stay in the consumer group: {self._connection.explain(error)}")
        except Exception as error:
            self._failure = error
        finally:
            self._consumer.close()

    def _renew_proof(self) -> None:
        """Here and not on demand, because a call from another thread can starve behind this one's polling."""
        metadata = self._consumer.consumer_group_metadata()
        self.proof = metadata if self._consumer.memberid() else None  # metadata that names no member goes unchecked

    def _note_error(self, error: KafkaError) -> None:
        if error.fatal() or is_permanent(error):
            self._failure = StreamWsError(f"cannot join the consumer group: {self._connection.explain(error)}")
        elif time.monotonic() - self._warned_at > _REPEAT_WARNING_SECONDS:
            self._warned_at = time.monotonic()
            log.warning("trouble with Kafka; trying on", cause=self._connection.explain(error))

    def _assigned(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        for place in partitions:
            place.offset = OFFSET_END
        consumer.incremental_assign(partitions)
        consumer.pause(partitions)
        if consumer is self._consumer:
            self._claims.update({place.partition: Claim(place.partition) for place in partitions})
            self.joined = True

    def _revoked(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        if consumer is not self._consumer:
            return
        finished = self.batch_lock.acquire(timeout=_FINISH_SECONDS)
        self._give_up(partitions)
        if finished:
            self.batch_lock.release()

    def _lost(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        if consumer is not self._consumer:
            return
        self.joined, self._outside_since = False, time.monotonic()
        self._give_up(partitions)
        log.warning("lost group membership", partitions=[place.partition for place in partitions])

    def _give_up(self, partitions: list[TopicPartition]) -> None:
        for place in partitions:
            if claim := self._claims.pop(place.partition, None):
                claim.held = False
