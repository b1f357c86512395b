"""What the decisions that remain in the allocations topic say about each pool."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from confluent_kafka import Message

from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import Connection
from stream_ws.kafka.reading import spans
from stream_ws.kafka.recording import committed, decode_decision
from stream_ws.kafka.topics import has_records, partition_counts
from stream_ws.scheduling.decisions import Assignment, Decision, Release

Track = Callable[[Iterator[Message]], Iterator[Message]]  # It passes the records on, and may count them on the way.


class LastWord(NamedTuple):
    """The latest that is known of a client."""

    seq: int
    window: int  # It is 0 if the client was released.


@dataclass
class PoolHistory:
    clients: dict[str, LastWord] = field(default_factory=dict)
    seq: int = 0  # This is the `seq` of the latest decision.
    from_slot: int = 0
    unbroken_from: int = 1  # No decision is missing from this `seq` on.
    closed_at: int = 0  # This is the `seq` of the latest release that a close caused.
    # A worker of the first release began again at `seq` 1 when it found no table. These clients were active then. They
    # are in no table, but they still obey their old decisions.
    forgotten: dict[str, int] = field(default_factory=dict)

    def add(self, decision: Decision) -> None:
        if decision.seq <= self.seq:
            self._begin_again()
        if decision.seq != self.seq + 1:
            self.unbroken_from = decision.seq
        self.seq = decision.seq
        self.from_slot = decision.from_slot
        window = decision.window if isinstance(decision, Assignment) else 0
        self.clients[decision.client] = LastWord(decision.seq, window)
        self.forgotten.pop(decision.client, None)
        if isinstance(decision, Release) and decision.reason == "closed":
            self.closed_at = decision.seq

    def _begin_again(self) -> None:
        self.forgotten.update((client, last.window) for client, last in self.clients.items() if last.window)
        self.clients = {}
        self.seq = 0
        self.unbroken_from = 1


@dataclass
class RemainingDecisions:
    pools: defaultdict[str, PoolHistory] = field(default_factory=lambda: defaultdict(PoolHistory))
    whole: bool = False  # The topic exists, and shows no sign that anything is missing from it.


def read_remaining_decisions(connection: Connection, track: Track) -> RemainingDecisions:
    topic = connection.topics.allocations
    partitions = partition_counts(connection).get(topic)
    if not partitions:
        return RemainingDecisions()
    offsets = spans(connection, topic, range(partitions))
    remaining = RemainingDecisions(whole=all(span.start == 0 for span in offsets.values()))
    may_repeat = has_records(connection, connection.topics.faust_table)  # Only the Faust engine repeats decisions.
    for message in track(committed(connection, topic)):
        try:
            decision = decode_decision(message)
        except StreamWsError:
            continue  # If this record was once a decision, the gap in `seq` reports it.
        history = remaining.pools[decision.pool]
        is_repeat = may_repeat and decision.seq <= history.seq
        if not is_repeat:
            history.add(decision)
    # A topic that was recreated starts at offset 0 again, but its pools' decisions do not start at seq 1.
    remaining.whole &= all(history.unbroken_from == 1 for history in remaining.pools.values())
    return remaining
