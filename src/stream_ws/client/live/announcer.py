"""Sends arrivals and departures, and finds out what became of each.

A decision does not name its event, and a renewal or a stale departure gives no decision at all. So an event is matched
to its outcome by its offset:

1. A dead letter whose headers name that offset is its refusal.
2. A checkpoint past that offset shows that its transaction was committed. The pool's header then tells which decisions
   to wait for, since the three topics are not read in step.
3. An arrival whose client now has the window that it asked for has succeeded. Any other event has succeeded only if the
   dead letters have been read to their end without finding it.

Without a table, as with the Faust engine, there are no checkpoints. The client's next decision is then the answer.
"""

import threading
import time
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Sequence
from functools import partial

from confluent_kafka import KafkaException, TopicPartition

from stream_ws.client.dead_letters import DeadLetter, EventPlace
from stream_ws.client.errors import NoAnswer, NoRoom
from stream_ws.client.live.event_producer import EventProducer
from stream_ws.client.live.requests import Announcement, Request
from stream_ws.client.live.view import LiveView, ViewNews
from stream_ws.client.notices import Refused
from stream_ws.errors import StreamWsError
from stream_ws.processing.routing import home_partition
from stream_ws.processing.settings import Clock
from stream_ws.scheduling.decisions import Assignment, Decision, Release
from stream_ws.scheduling.refusals import MALFORMED, NO_ROOM, UNKNOWN_CLIENT, Refusal

# A dead letter can be read before Kafka has told us our event's offset, so this many recent ones are remembered.
_RECENT_LETTERS = 10_000


class Announcer:
    """Safe to use from any thread. Answers are given on the view's threads, with its lock held."""

    def __init__(self, view: LiveView) -> None:
        self._view = view
        self._producer = EventProducer(view.connection)
        self._by_client: dict[tuple[str, str], set[Request]] = {}  # This holds every request without an answer.
        self._uncommitted: defaultdict[int, OrderedDict[int, Request]] = defaultdict(OrderedDict)
        self._committed: dict[Request, None] = {}  # A dict keeps them in order.
        self._letters: OrderedDict[EventPlace, Refused] = OrderedDict()
        self._end_wanted = threading.Event()
        view.listeners.append(self._hear)
        view.keep_doing(self._producer.deliver_reports)
        view.keep_doing(self._look_up_letter_ends)

    def close(self) -> None:
        """Call this after closing the view."""
        self._producer.close()

    def ask(self, announcement: Announcement, on_stored: Callable[[], None] | None = None) -> Request:
        """Send an event and watch for its outcome. `abandon` a request that you stop waiting for.

        Raises `Refusal` for an event that is plainly malformed. `on_stored` is called once Kafka has the event.
        """
        request = Request(announcement)
        with self._view.lock:
            if self._view.failure:
                raise self._view.failure
            announcement.check(self._view.slot_length if self._view.settings else None)
            self._by_client.setdefault(request.key, set()).add(request)
            self._producer.send(announcement.pool, announcement.encoded(), partial(self._reported, request, on_stored))
        return request

    def tell(self, announcement: Announcement, on_stored: Callable[[], None] | None = None) -> None:
        """Send an event whose outcome does not matter, such as a renewal."""
        unwatched = Request(announcement)
        self._producer.send(announcement.pool, announcement.encoded(), partial(self._reported, unwatched, on_stored))

    def abandon(self, request: Request) -> None:
        with self._view.lock:
            others = self._by_client.get(request.key, set())
            others.discard(request)
            if not others:
                self._by_client.pop(request.key, None)
            if request.place:
                self._uncommitted[request.place.partition].pop(request.place.offset, None)
            self._committed.pop(request, None)

    def give_up(self, request: Request, seconds: float) -> NoAnswer:
        """Abandon a request that has waited for `seconds`. Returns the error that says where it got stuck."""
        self.abandon(request)
        connection = self._view.connection
        what = f"the {request.announcement.type} of {request.announcement.client!r}"
        if request.place is None:
            return NoAnswer(f"Kafka at {connection.servers} has not taken {what} within {seconds:g} s")
        return NoAnswer(
            f"no worker has answered {what} within {seconds:g} s: check that one runs with --prefix {connection.prefix}"
        )

    def _reported(
        self, request: Request, on_stored: Callable[[], None] | None, report: EventPlace | StreamWsError
    ) -> None:
        with self._view.lock:
            if on_stored and isinstance(report, EventPlace):
                on_stored()
            if request not in self._by_client.get(request.key, ()):
                return
            if isinstance(report, StreamWsError):
                self._finish(request, report)
                return
            request.place = report
            self._uncommitted[report.partition][report.offset] = request
            self._settle()

    def _hear(self, news: Sequence[ViewNews]) -> None:
        for item in news:
            if isinstance(item, Decision):
                for request in self._by_client.get((item.pool, item.client), ()):
                    request.decisions.append(item)
            elif isinstance(item, DeadLetter) and item.event:
                self._letters[item.event] = item.refused
        self._settle()
        while len(self._letters) > _RECENT_LETTERS:
            place, refused = self._letters.popitem(last=False)
            late = self._uncommitted[place.partition].get(place.offset)
            if late:
                self._finish(late, _refusal(refused))
        if self._view.failure:
            for request in [request for requests in self._by_client.values() for request in requests]:
                self._finish(request, self._view.failure)

    def _settle(self) -> None:
        table = self._view.table
        for partition, waiting in self._uncommitted.items():
            # Without a table there are no checkpoints, and only a decision or a dead letter can answer.
            while waiting and (not table or next(iter(waiting)) < table.next_offsets.get(partition, 0)):
                _, request = waiting.popitem(last=False)
                header = self._view.header(request.announcement.pool)
                request.pool_seq = header.tally.seq if header else 0
                self._committed[request] = None
        for request in list(self._committed):
            if request in self._committed:  # The callback of an earlier answer may have abandoned it.
                self._try_to_answer(request)

    def _try_to_answer(self, request: Request) -> None:
        if request.place and request.place in self._letters:
            self._finish(request, _refusal(self._letters[request.place]))
            return
        if self._view.timetable(request.announcement.pool).seq < request.pool_seq:
            return
        outcome = self._outcome_unless_refused(request)
        if not self._is_plain_success(request, outcome) and not self._has_no_letter(request):
            return
        if outcome is None and request.announcement.type == "arrival":
            self._finish(request, StreamWsError("a worker took the arrival, but left no decision and no dead letter"))
        else:
            self._finish(request, outcome)

    def _outcome_unless_refused(self, request: Request) -> Decision | None:
        announcement = request.announcement
        latest = self._view.timetable(announcement.pool).latest(announcement.client)
        newest_first = [decision for decision in (latest, *reversed(request.decisions)) if decision]
        if announcement.type == "departure":
            newest_first = [decision for decision in newest_first if isinstance(decision, Release)]
        return newest_first[0] if newest_first else None

    def _is_plain_success(self, request: Request, outcome: Decision | None) -> bool:
        """Whether the outcome shows that the event was served, so that the dead letters need not be waited for."""
        settings = self._view.settings
        if not self._view.table and request.decisions:
            return (request.announcement.type == "departure") == isinstance(request.decisions[-1], Release)
        if request.announcement.type == "departure" or not isinstance(outcome, Assignment):
            return False
        if self._view.table and settings and settings.clock is Clock.EVENT and not request.decisions:
            return False  # On the event clock even a renewal can be refused, for its time.
        try:
            return outcome.window == request.announcement.resolved(self._view.slot_length).window
        except Refusal:  # The dead letter is on its way.
            return False

    def _has_no_letter(self, request: Request) -> bool:
        if not self._view.table:
            return False
        if request.letters_end is None:
            self._end_wanted.set()
            return False
        return self._view.letter_positions[self._letter_partition(request)] >= request.letters_end

    def _letter_partition(self, request: Request) -> int:
        """A dead letter keeps its event's key, which is the pool."""
        return home_partition(request.announcement.pool, self._view.letters.partitions)

    def _look_up_letter_ends(self) -> None:
        if not self._end_wanted.wait(0.2):
            return
        with self._view.lock:
            self._end_wanted.clear()
            wanting = [request for request in self._committed if request.letters_end is None]
        connection = self._view.connection
        ends = {}
        try:
            for partition in set(map(self._letter_partition, wanting)):
                place = TopicPartition(connection.topics.dead_letters, partition)
                _, ends[partition] = connection.watermarks(place, "read_uncommitted")
        except KafkaException:  # Try again. Each request's own time limit ends the wait.
            time.sleep(0.2)
            self._end_wanted.set()
            return
        with self._view.lock:
            for request in wanting:
                request.letters_end = ends[self._letter_partition(request)]
            self._settle()

    def _finish(self, request: Request, outcome: Decision | Exception | None) -> None:
        self.abandon(request)
        if isinstance(outcome, Exception):
            request.answer.set_exception(outcome)
        else:
            request.answer.set_result(outcome)


def _refusal(refused: Refused) -> Refusal:
    if refused.code == NO_ROOM:
        return NoRoom(refused.reason)
    # Workers of the first release write no code.
    guessed = UNKNOWN_CLIENT if refused.reason.startswith("departure of unknown client") else MALFORMED
    return Refusal(refused.reason, refused.code or guessed)
