"""Stays as events: by slot, departures first, then by row."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from stream_ws.processing.events import WireEvent
from stream_ws.recordings.entries import WrittenEvent
from stream_ws.scheduling.pool import DEFAULT_POOL


class Stay(NamedTuple):
    line: int
    arrival: WireEvent
    arrival_slot: int
    departure_slot: int | None  # None if the client never leaves
    departure_time: int | str | None


def stay_events(stays: Sequence[Stay]) -> Iterator[WrittenEvent]:
    """Where a client's stays overlap, each arrival sets its window, and only the last departure counts.

    So a departure names no stay: it is never stale, even if it ends an earlier row than the latest arrival's.
    """
    steps = [(stay.arrival_slot, True, row) for row, stay in enumerate(stays)]
    steps += [(stay.departure_slot, False, row) for row, stay in enumerate(stays) if stay.departure_slot is not None]
    under_way: Counter[tuple[str, object]] = Counter()
    for _, arrives, row in sorted(steps):
        stay = stays[row]
        arrival = stay.arrival
        who = arrival.pool or DEFAULT_POOL, arrival.client
        under_way[who] += 1 if arrives else -1
        if arrives:
            yield WrittenEvent(stay.line, arrival)
        elif not under_way[who]:
            del under_way[who]
            yield WrittenEvent(
                stay.line, WireEvent("departure", arrival.client, arrival.pool, time=stay.departure_time)
            )
