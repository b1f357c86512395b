"""The demo: a worker and a feed on a local broker, with one pool for each policy, and a check of what Kafka holds."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from itertools import takewhile

from msgspec.structs import replace as with_fields

from stream_ws.analysis.verify import Verdict, verify
from stream_ws.engines.transactional.worker import Worker
from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import Connection
from stream_ws.kafka.reading import spans
from stream_ws.kafka.recording import recorded_decisions, recorded_events
from stream_ws.kafka.sending import paced, send, with_slots
from stream_ws.kafka.topics import require
from stream_ws.monitoring.status import Status
from stream_ws.processing.events import Event
from stream_ws.processing.settings import Clock, Settings
from stream_ws.recordings.entries import LoggedEvent
from stream_ws.recordings.workloads import policy_pool
from stream_ws.scheduling.policies import POLICIES

_FRAME_SECONDS = 0.2
_STALL_SECONDS = 120


class Demo:
    """Each of `policies` gets its own copy of each of `pools`. The worker runs on the event clock, with no lead."""

    def __init__(
        self,
        servers: str,
        settings: Settings,
        pools: Iterable[str],
        status: Status,
        policies: Sequence[str] = tuple(POLICIES),
    ) -> None:
        pool_policies = {
            policy_pool(policy, pool): with_fields(settings.policy, name=policy)
            for pool in pools
            for policy in policies
        }
        self.connection = Connection(servers)
        self._settings = replace(settings, pool_policies=pool_policies, clock=Clock.EVENT, lead=0)
        self._status = status
        self._policies = policies
        self._working: Future[None] | None = None

    @contextmanager
    def working(self) -> Iterator[None]:
        """Run the worker for the length of the block. It then finishes every event that has reached Kafka."""
        worker = Worker(self.connection, self._settings, self._status)
        with ThreadPoolExecutor(1) as thread:
            self._working = thread.submit(worker.run)
            try:
                yield
                self._catch_up(frame=lambda: None)
            finally:
                worker.stop()
                self._working = None

    def play(self, events: Iterable[Event], speed: float, frame: Callable[[], object]) -> None:
        """Feed the events to every policy, and call `frame` often until all are scheduled."""
        if self._working is None:
            with self.working():
                self.play(events, speed, frame)
            return
        settings = self._settings
        interrupted = threading.Event()
        events = takewhile(lambda _: not interrupted.is_set(), events)
        events = with_slots(events, settings.limits, settings.slot_length)
        events = paced(events, settings.slot_length, speed, interrupted.wait)
        self._wait_until(lambda: self._status.ready, frame=lambda: None)
        with ThreadPoolExecutor(1) as thread:
            feeding = thread.submit(send, self.connection, self._for_each_policy(events))
            try:
                self._wait_until(feeding.done, frame)
            finally:
                interrupted.set()
        feeding.result()
        self._catch_up(frame)

    def check(self, entries: Sequence[LoggedEvent] | None = None) -> Verdict:
        """Verify the decisions against `entries`, or by default against the events in Kafka, the live page's too."""
        settings = self._settings
        if entries is None:
            events = recorded_events(self.connection, settings.slot_length)
        else:
            events = self._for_each_policy(entry.event for entry in entries)
        log = (LoggedEvent(line, event) for line, event in enumerate(events, 1) if isinstance(event, Event))
        return verify(
            log,
            recorded_decisions(self.connection),
            settings.limits,
            settings.slot_length,
            Clock.EVENT,
            max_channels=settings.max_channels,
            lease_slots=settings.lease_slots,
            policy_of=settings.policy_of,
        )

    def _for_each_policy(self, events: Iterable[Event]) -> Iterator[Event]:
        for event in events:
            for policy in self._policies:
                yield with_fields(event, pool=policy_pool(policy, event.pool))

    def _catch_up(self, frame: Callable[[], object]) -> None:
        """Wait for the worker to reach the end of the events topic, which holds nothing here but events."""
        topic = self.connection.topics.events
        partitions = range(require(self.connection, topic))
        total = sum(span.end for span in spans(self.connection, topic, partitions).values())
        self._wait_until(lambda: self._processed() >= total, frame)

    def _processed(self) -> int:
        return self._status.activity().events.total()

    def _wait_until(self, is_done: Callable[[], bool], frame: Callable[[], object]) -> None:
        """Raises the worker's error if it fails, and `StreamWsError` if it makes no progress for long."""
        processed = self._processed()
        deadline = time.monotonic() + _STALL_SECONDS
        while not is_done():
            if self._working and self._working.done():
                self._working.result()
            if self._processed() > processed:
                processed = self._processed()
                deadline = time.monotonic() + _STALL_SECONDS
            elif time.monotonic() > deadline:
                raise StreamWsError(f"the demo's worker has scheduled nothing for {_STALL_SECONDS} s")
            frame()
            time.sleep(_FRAME_SECONDS)
