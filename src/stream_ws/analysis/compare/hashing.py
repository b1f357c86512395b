"""The usual do-it-yourself schedule: a client keeps its window as its period, and a hash of its name is its offset.

Nothing keeps clients out of each other's slots, so this takes as many channels as clients ever transmit in one slot.
That is generous to it, since it supposes that each transmission finds a free channel by itself.
"""

from collections import Counter
from collections.abc import Sequence
from hashlib import sha256
from typing import NamedTuple

# Transmissions are counted one by one. These bound the time for a whole log, and the memory for one pool.
_MOST_TRANSMISSIONS = 40_000_000
_MOST_SLOTS = 2_000_000


class Visit(NamedTuple):
    """A client has this window from slot `start` up to, but not including, slot `end`."""

    client: str
    window: int
    start: int
    end: int


class HashedPeak(NamedTuple):
    channels: int
    is_partial: bool  # Only the slots around the peak of the load were counted, so the true figure may be higher.


def hashed_offset(client: str, window: int) -> int:
    digest = sha256(client.encode()).digest()
    return int.from_bytes(digest[:8]) % window


def hashed_peak(visits: Sequence[Visit], peak_slot: int, peak_load: int, share: float = 1.0) -> HashedPeak:
    """The most clients that transmit in one slot. The pool may use `share` of the work that is allowed for a log."""
    start = min(visit.start for visit in visits)
    end = max(visit.end for visit in visits)
    allowed = int(_MOST_TRANSMISSIONS * share)
    transmissions = sum((visit.end - visit.start) // visit.window for visit in visits)
    is_partial = transmissions > allowed or min(transmissions, end - start) > _MOST_SLOTS
    if is_partial:
        length = max(min(allowed // peak_load, _MOST_SLOTS), 1)
        start = max(start, peak_slot - length // 2)
        end = start + length

    senders: Counter[int] = Counter()
    for visit in visits:
        since = max(visit.start, start)
        until = min(visit.end, end)
        if since < until:
            first = since + (hashed_offset(visit.client, visit.window) - since) % visit.window
            senders.update(range(first, until, visit.window))
    return HashedPeak(max(senders.values(), default=1), is_partial)
