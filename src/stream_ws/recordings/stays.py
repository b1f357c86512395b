"""Stays as events: by slot, departures first, then by row."""

from collections.abc import Iterator, Sequence

from msgspec import Struct

from stream_ws.processing.events import Event, WireEvent
from stream_ws.recordings.entries import WrittenEvent


class Stay(Struct, gc=False):
    line: int
    arrival: Event
    arrival_as_written: WireEvent
    departure_slot: int | None = None  # None if the client never leaves
    departure_time: int | str | None = None


def stay_events(stays: Sequence[Stay]) -> Iterator[WrittenEvent]:
    """Where a client's stays overlap, each arrival sets its window, and only the last departure counts.

    So a departure names no stay: it is never stale, even if it ends an earlier row than the latest arrival's.
    """
    steps = [(stay.arrival.slot, True, row) for row, stay in enumerate(stays)]
    steps += [(stay.departure_slot, False, row) for row, stay in enumerate(stays) if stay.departure_slot is not None]
    under_way: dict[tuple[str, str], int] = {}  # how many stays of each pool's client
    for slot, arrives, row in sorted(steps):
        stay = stays[row]
        pool = stay.arrival.pool
        client = stay.arrival.client
        count = under_way.pop((pool, client), 0) + (1 if arrives else -1)
        if count:
            under_way[pool, client] = count
        if arrives:
            yield WrittenEvent(stay.line, stay.arrival_as_written, stay.arrival)
        elif not count:
            written = WireEvent("departure", client, pool, time=stay.departure_time)
            yield WrittenEvent(stay.line, written, Event("departure", pool, client, slot=slot))
