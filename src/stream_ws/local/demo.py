"""The demo: a worker and a feed on a local broker, one pool per policy, and a check of what Kafka then holds."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from itertools import count, takewhile

from msgspec.structs import replace as with_fields

from stream_ws.analysis.verify import Verdict, verify
from stream_ws.engines.transactional.worker import Worker
from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import Connection
from stream_ws.kafka.recording import recorded_decisions
from stream_ws.kafka.sending import paced, send, with_slots
from stream_ws.monitoring.status import Status
from stream_ws.processing.events import Event
from stream_ws.processing.settings import Clock, Settings
from stream_ws.processing.times import SECOND
from stream_ws.recordings.entries import LoggedEvent
from stream_ws.recordings.workloads import for_each_policy, policy_pool
from stream_ws.scheduling.policies import POLICIES

_FRAME_SECONDS = 0.2
_STALL_SECONDS = 120
_PLAY_SECONDS = 12


def pace(events: Sequence[Event], slot_length: int) -> float:
    """The speed at which the events take long enough to watch, and no longer."""
    return _span(events) * slot_length / SECOND / min(_PLAY_SECONDS, 1 + len(events) / 100)


def endlessly(events: Sequence[Event]) -> Iterator[Event]:
    for shift in count(0, _span(events)):
        for event in events:
            yield event if event.slot is None else with_fields(event, slot=event.slot + shift)


def _span(events: Sequence[Event]) -> int:
    slots = [event.slot or 0 for event in events]
    return max(slots) - min(slots) + 1


class Demo:
    def __init__(self, servers: str, settings: Settings, pools: Iterable[str], status: Status) -> None:
        per_pool = {
            policy_pool(name, pool): with_fields(settings.policy, name=name) for pool in pools for name in POLICIES
        }
        self._settings = replace(settings, pool_policies=per_pool, clock=Clock.EVENT, lead=0)
        self._connection = Connection(servers)
        self._status = status

    def play(self, events: Iterable[Event], speed: float, frame: Callable[[], object]) -> None:
        """Feed the events to every policy through Kafka, calling `frame` now and then, until all are scheduled."""
        settings, over = self._settings, threading.Event()
        worker = Worker(self._connection, settings, self._status)
        stated = with_slots(takewhile(lambda _: not over.is_set(), events), settings.limits, settings.slot_length)
        feed = for_each_policy(paced(stated, settings.slot_length, speed, over.wait))
        with ThreadPoolExecutor(2) as threads:
            try:
                working = threads.submit(worker.run)
                self._watch(lambda: self._status.ready, working, lambda: None)
                feeding = threads.submit(send, self._connection, feed)
                self._watch(lambda: feeding.done() and self._processed() >= feeding.result(), working, frame)
            finally:
                over.set()
                worker.stop()

    def check(self, entries: Sequence[LoggedEvent]) -> Verdict:
        """Read the decisions back from Kafka and verify them against the log."""
        settings = self._settings
        log = (LoggedEvent(line, copy) for line, event in entries for copy in for_each_policy([event]))
        return verify(log, recorded_decisions(self._connection), settings.limits, settings.slot_length, Clock.EVENT)

    def _processed(self) -> int:
        return self._status.activity().events.total()

    def _watch(self, is_done: Callable[[], bool], working: Future[None], frame: Callable[[], object]) -> None:
        progress, since = -1, time.monotonic()
        while not is_done():
            if working.done():
                working.result()
            if (processed := self._processed()) > progress:
                progress, since = processed, time.monotonic()
            elif time.monotonic() - since > _STALL_SECONDS:
                raise StreamWsError(f"the demo's worker has scheduled nothing for {_STALL_SECONDS} s")
            frame()
            time.sleep(_FRAME_SECONDS)
