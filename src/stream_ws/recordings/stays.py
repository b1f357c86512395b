"""Stays as events: by slot, departures first, then by row."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from stream_ws.processing.events import Event
from stream_ws.recordings.entries import LoggedEvent


class Stay(NamedTuple):
    line: int
    arrival: Event
    departure_slot: int | None  # None: it never leaves


def stay_events(stays: Sequence[Stay]) -> Iterator[LoggedEvent]:
    """Where a client's stays overlap, each arrival sets its window, and only the last departure counts."""
    steps = [(stay.arrival.slot, True, row) for row, stay in enumerate(stays)]
    steps += [(stay.departure_slot, False, row) for row, stay in enumerate(stays) if stay.departure_slot is not None]
    under_way: Counter[tuple[str, str]] = Counter()
    for slot, arrives, row in sorted(steps):
        line, arrival, _ = stays[row]
        who = arrival.pool, arrival.client
        under_way[who] += 1 if arrives else -1
        if arrives:
            yield LoggedEvent(line, arrival)
        elif not under_way[who]:
            del under_way[who]
            yield LoggedEvent(line, Event("departure", arrival.pool, arrival.client, slot=slot))
