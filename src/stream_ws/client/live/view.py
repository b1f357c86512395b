"""A deployment as it stands, kept current by background threads: timetables, pool headers and dead letters."""

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from contextlib import ExitStack

from confluent_kafka import KafkaException, TopicPartition

from stream_ws.client.catching_up import table_partitions
from stream_ws.client.dead_letters import DeadLetter, DeadLetters
from stream_ws.client.decision_feed import DecisionFeed, FeedNews
from stream_ws.client.live.table_tail import TableTail
from stream_ws.client.slot_length import SlotLength
from stream_ws.client.timetable import Timetable
from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import Connection
from stream_ws.kafka.disposal import in_background
from stream_ws.processing.fixed_settings import FixedSettings
from stream_ws.processing.routing import home_partition
from stream_ws.scheduling.rows import Header

ViewNews = FeedNews | DeadLetter
Listener = Callable[[Sequence[ViewNews]], None]

_POLL_SECONDS = 0.2
_CLOSE_SECONDS = 2


class LiveView:
    """Every pool, or only one. Hold `lock` to read anything here.

    Creating a view blocks until it has caught up, and `start` sets it going. From then on each listener is called with
    the lock held after every change. The news may be empty, as when only a checkpoint has moved.

    `slot` is the slot length to use where no table states it.
    """

    def __init__(self, connection: Connection, only: str | None = None, slot: str | None = None) -> None:
        self.connection = connection
        self.lock = threading.RLock()
        self.listeners: list[Listener] = []
        self.failure: StreamWsError | None = None  # Once this is set, the view is out of date for good.
        self._closing = threading.Event()
        self._threads: list[Future[None]] = []
        with ExitStack() as opened:
            self.letters = DeadLetters(connection)
            opened.callback(self.letters.reader.close)
            self.letter_positions = dict(self.letters.reader.positions)  # The listeners have had all before these.
            self.table = self._open_table(only)  # The tail starts before the table is read, so it misses nothing.
            if self.table:
                opened.callback(self.table.reader.close)
            timetable = Timetable(only) if only else None
            self.feed = DecisionFeed(connection, timetable, self.table.add_headers if self.table else None)
            opened.callback(self.feed.close)
            self._slot_length = SlotLength(self.feed, slot)
            gaps = self.feed.catch_up()
            if gaps:
                first = gaps[0].expected
                raise StreamWsError(f"decisions from seq {first} on have expired, and there is no table to read")
            self._opened = opened.pop_all()

    @property
    def settings(self) -> FixedSettings | None:
        """The deployment's slot length and clock. None if no worker has stated them, or we may not read them."""
        return (self.table.settings if self.table else None) or self.feed.settings

    @property
    def slot_length(self) -> int:
        """The length of a slot, in nanoseconds."""
        if self.table and self.table.settings:
            return self.table.settings.slot_nanoseconds
        return self._slot_length.nanoseconds()

    def current_slot(self) -> int:
        """The slot under way by this machine's clock."""
        return time.time_ns() // self.slot_length

    def timetable(self, pool: str) -> Timetable:
        """The pool's timetable. An empty one stands in for a pool that has had no decision."""
        return self.feed.timetables.get(pool) or Timetable(pool)

    def header(self, pool: str) -> Header | None:
        return self.table.headers.get(pool) if self.table else None

    def probe(self) -> str | None:
        """Ask Kafka something, because a reader cannot tell a quiet topic from a lost connection.

        Returns why there was no answer, or None. It can block for seconds, so call it without the lock.
        """
        connection = self.connection
        try:
            connection.watermarks(TopicPartition(connection.topics.allocations, 0), "read_uncommitted")
        except KafkaException as error:
            return f"cannot reach Kafka at {connection.servers}: {connection.explain(error)}"
        return None

    def start(self) -> None:
        self.keep_doing(self._take_decisions)
        self.keep_doing(self._take_dead_letters)
        if self.table:
            self.keep_doing(self._take_table)

    def keep_doing(self, step: Callable[[], object], pause: float = 0) -> None:
        """Repeat `step` on a thread of its own until the view is closed. If it raises, the view has failed."""

        def repeat() -> None:
            try:
                while not self._closing.wait(pause):
                    step()
            except Exception as error:
                self._fail(error)

        self._threads.append(in_background(repeat, f"stream-ws {step.__name__.strip('_')}"))

    def close(self) -> None:
        self._closing.set()
        wait(self._threads, _CLOSE_SECONDS)
        self._opened.close()

    def _open_table(self, only: str | None) -> TableTail | None:
        count = table_partitions(self.connection)
        if not count:
            return None
        return TableTail(self.connection, range(count) if only is None else [home_partition(only, count)], only)

    def _take_decisions(self) -> None:
        batch = self.feed.fetch(_POLL_SECONDS)
        if batch:
            with self.lock:
                self._tell(self.feed.apply(batch))

    def _take_dead_letters(self) -> None:
        letters = self.letters.take(_POLL_SECONDS)
        if self.letters.reader.positions != self.letter_positions:
            with self.lock:
                self.letter_positions = dict(self.letters.reader.positions)
                self._tell(letters)

    def _take_table(self) -> None:
        assert self.table
        batch = self.table.reader.take(_POLL_SECONDS)
        if batch:
            with self.lock:
                self.table.apply(batch)
                self._tell([])

    def _tell(self, news: Sequence[ViewNews]) -> None:
        for listener in self.listeners:
            listener(news)

    def _fail(self, error: Exception) -> None:
        if self._closing.is_set():
            return
        cause = str(error) if isinstance(error, StreamWsError) else self.connection.redact(repr(error))
        with self.lock:
            self.failure = self.failure or StreamWsError(f"cannot follow the schedule any more: {cause}")
            self.failure.__cause__ = error
            self._tell([])
