"""How to reach a deployment: its brokers, its topics, and the settings of every client that we make."""

import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, ClusterMetadata

from stream_ws.errors import StreamWsError
from stream_ws.kafka.disposal import discard, keep_for_a_while
from stream_ws.kafka.fatal_errors import UnmaskingProducer

DEFAULT_SERVERS = "localhost:9092"
DEFAULT_PREFIX = "ws"
REACH_SECONDS = 8

# The guarantees rest on these, so a user cannot set them.
_RESERVED = frozenset(
    {
        "acks",
        "request.required.acks",
        "auto.offset.reset",
        "enable.auto.commit",
        "enable.idempotence",
        "enable.partition.eof",
        "group.id",
        "group.protocol",
        "isolation.level",
        "partition.assignment.strategy",
        "partitioner",
        "transactional.id",
    }
)
_SECRET = re.compile(r"password|secret|passphrase|token|jaas|key\.pem|oauthbearer\.config")
_COMMON: dict[str, Any] = {
    "client.id": "stream-ws",
    # Errors reach us through calls and callbacks. librdkafka's own lines would break up the JSON log.
    "log_level": 0,
    "log.queue": True,
    # A topic that a broker recreated on our behalf would hide that it had been deleted.
    "allow.auto.create.topics": False,
    # Kafka makes a transaction retry until the one before it has ended, so this pause is part of every commit.
    "retry.backoff.ms": 2,
    "reconnect.backoff.max.ms": 1000,
    # A client that goes back to its bootstrap servers can hang for good. We replace a lost client instead.
    "metadata.recovery.strategy": "none",
    "socket.nagle.disable": True,
}
_PERMANENT = frozenset(
    {
        KafkaError._UNSUPPORTED_FEATURE,
        KafkaError.CLUSTER_AUTHORIZATION_FAILED,
        KafkaError.GROUP_AUTHORIZATION_FAILED,
        KafkaError.INVALID_CONFIG,
        KafkaError.INVALID_PARTITIONS,
        KafkaError.INVALID_RECORD,
        KafkaError.INVALID_REPLICATION_FACTOR,
        KafkaError.INVALID_SESSION_TIMEOUT,
        KafkaError.INVALID_TIMESTAMP,
        KafkaError.INVALID_TRANSACTION_TIMEOUT,
        KafkaError.MSG_SIZE_TOO_LARGE,
        KafkaError.POLICY_VIOLATION,
        KafkaError.SASL_AUTHENTICATION_FAILED,
        KafkaError.TOPIC_AUTHORIZATION_FAILED,
        KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED,
    }
)
# librdkafka also reports an authentication error when the connection drops during the SASL handshake, as it does when
# a broker restarts. Only the text tells that from a broker's refusal.
_BROKERS_REFUSAL = re.compile(r"Authentication failed|Unsupported SASL mechanism")

Client = TypeVar("Client")
Isolation = Literal["read_committed", "read_uncommitted"]


class Topics(NamedTuple):
    events: str
    allocations: str
    schedule: str
    dead_letters: str
    faust_table: str

    @classmethod
    def under(cls, prefix: str) -> "Topics":
        if not re.fullmatch(r"[A-Za-z0-9._-]{1,200}", prefix):
            raise StreamWsError(f"the prefix {prefix!r} must be 1 to 200 letters, digits, '.', '_' or '-'")
        return cls(*(f"{prefix}.{name.replace('_', '-')}" for name in cls._fields))


def is_permanent(error: KafkaError) -> bool:
    """Whether trying again is pointless until a person changes something."""
    if error.code() == KafkaError._AUTHENTICATION:
        return bool(_BROKERS_REFUSAL.search(error.str()))
    return error.code() in _PERMANENT


class Connection:
    """`config` holds librdkafka properties. They override our tuning, and no secret among them is ever shown."""

    def __init__(
        self, servers: str = DEFAULT_SERVERS, prefix: str = DEFAULT_PREFIX, config: Mapping[str, str] | None = None
    ) -> None:
        self.config = dict(config or {})
        self.servers = self.config.pop("bootstrap.servers", servers)
        self.prefix = prefix
        self.topics = Topics.under(prefix)
        self.worker_group = f"{prefix}.workers"
        reserved = sorted(_RESERVED & self.config.keys())
        if reserved:
            raise StreamWsError(f"the Kafka property {reserved[0]} is set by stream-ws, whose guarantees rest on it")
        self._secrets = [value for key, value in self.config.items() if value and _SECRET.search(key)]
        self._admin: AdminClient | None = None
        self._admin_error: KafkaError | None = None  # This is the latest reason why the admin client cannot connect.
        self._reached = False
        self._idle_consumers: dict[Isolation, Consumer] = {}  # `watermarks` keeps these between its calls.

    def producer(self, fixed: Mapping[str, Any] | None = None) -> Producer:
        ours = {"enable.idempotence": True, "partitioner": "murmur2_random", "delivery.report.only.error": True}
        return self._make(UnmaskingProducer, ours, fixed)

    def consumer(self, tuning: Mapping[str, Any] | None = None) -> Consumer:
        ours = {
            # librdkafka requires a group, though a consumer that assigns its own partitions never joins it.
            "group.id": f"{self.prefix}.readers",
            # This is most of the pause after a worker crashes. By default, brokers allow nothing shorter.
            "session.timeout.ms": 6000,
            "heartbeat.interval.ms": 500,
            "isolation.level": "read_committed",
            "enable.auto.commit": False,
            "enable.partition.eof": True,
            "auto.offset.reset": "error",
            "fetch.wait.max.ms": 100,
            "fetch.error.backoff.ms": 100,
            "fetch.queue.backoff.ms": 10,
            "queued.min.messages": 40_000,
        }
        return self._make(Consumer, {**ours, **(tuning or {})})

    def watermarks(self, place: TopicPartition, isolation: Isolation, seconds: float = 5) -> tuple[int, int]:
        """A partition's first offset, and its end as a reader with that isolation sees it.

        `AdminClient.list_offsets` would be the obvious tool, but brokers answer it with FENCED_LEADER_EPOCH for good
        once a partition's leader has changed (librdkafka 2.16).
        """
        # The consumer is taken out while it is in use, so that several threads can call this at once.
        consumer = self._idle_consumers.pop(isolation, None) or self.consumer({"isolation.level": isolation})
        try:
            offsets = consumer.get_watermark_offsets(place, timeout=seconds)
        except KafkaException:
            discard(consumer)
            raise
        kept = self._idle_consumers.setdefault(isolation, consumer)
        if kept is not consumer:
            discard(consumer)
        return offsets

    @property
    def admin(self) -> AdminClient:
        admin = self._admin
        if admin is None:
            admin = self._admin = self._make(AdminClient, {"error_cb": self._note_admin_error})
        return admin

    @contextmanager
    def replacing_admin_on_timeout(self) -> Iterator[None]:
        """Wrap a request to `admin`. A client that timed out may never recover, so the next one is new."""
        admin = self.admin
        try:
            yield
        except KafkaException as error:
            if error.args[0].code() == KafkaError._TIMED_OUT and self._admin is admin:
                self._admin = None
                # Another thread may still wait for an answer, which a destroyed client would never give.
                keep_for_a_while(admin)
            raise

    def reach_once(self) -> None:
        """Fail as `reach` does if the cluster has never answered. Later outages are for the caller to wait out."""
        if not self._reached:
            self.reach()

    def reach(self) -> ClusterMetadata:
        """The cluster's metadata, or within `REACH_SECONDS` an error that says why not."""
        deadline = time.monotonic() + REACH_SECONDS
        while True:
            seconds_left = max(deadline - time.monotonic(), 0.1)
            try:
                metadata = self.admin.list_topics(timeout=min(2.0, seconds_left))
                self._reached = True
                self._admin_error = None
                return metadata
            except KafkaException as failure:
                self.admin.poll(0)  # This delivers the errors that say why there is no connection.
                cause = self._admin_error or failure.args[0]
                if is_permanent(cause) or time.monotonic() >= deadline:
                    raise StreamWsError(f"cannot reach Kafka at {self.servers}: {self.explain(cause)}") from None

    def explain(self, error: KafkaError | KafkaException) -> str:
        """The error's text, without secrets and without librdkafka's account of its own state."""
        cause = error.args[0] if isinstance(error, KafkaException) else error
        text = cause.str() if isinstance(cause, KafkaError) else str(cause)
        return self.redact(re.sub(r" \(after \d+ms in state.*", "", text))

    def redact(self, text: str) -> str:
        for secret in self._secrets:
            text = text.replace(secret, "[hidden]")
        return text

    def _note_admin_error(self, error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            self._admin_error = error

    def _make(
        self,
        kind: Callable[[dict[str, Any]], Client],
        tuning: Mapping[str, Any],
        fixed: Mapping[str, Any] | None = None,
    ) -> Client:
        """Make a client. The user's properties override `tuning`, and `fixed` overrides those."""
        debugging = {"log_level": 7, "log.queue": False} if "debug" in self.config else {}
        try:
            return kind(
                {**_COMMON, **debugging, **tuning, **self.config, **(fixed or {}), "bootstrap.servers": self.servers}
            )
        except KafkaException as error:
            raise StreamWsError(f"bad Kafka setting: {self.explain(error)}") from None
        except (TypeError, ValueError) as error:
            raise StreamWsError(f"bad Kafka setting: {self.redact(str(error))}") from None
