"""The scheduler without Kafka."""

from collections.abc import Callable, Iterable, Iterator

from msgspec import Struct

from stream_ws.processing.pools import Pools
from stream_ws.recordings.entries import BadRow, Entry
from stream_ws.scheduling.decisions import Decision
from stream_ws.scheduling.figures import Figures
from stream_ws.scheduling.limits import Refusal


class Summary(Struct):
    pools: dict[str, Figures]
    refused: int

    @classmethod
    def of(cls, pools: Pools, refused: int) -> "Summary":
        return cls({name: pools[name].figures() for name in sorted(pools)}, refused)


def replay(entries: Iterable[Entry], pools: Pools, refuse: Callable[[BadRow], object]) -> Iterator[list[Decision]]:
    """The decisions of each round."""
    for entry in entries:
        if isinstance(entry, BadRow):
            refuse(entry)
            continue
        try:
            decisions = pools.apply(entry.event, origin=entry.line)
        except Refusal as refusal:
            decisions = list(refusal.decisions)
            refuse(BadRow(entry.line, str(refusal)))
        if decisions:
            yield decisions
