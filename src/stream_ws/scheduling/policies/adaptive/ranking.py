"""Channels in order of how many clients they hold, and of how much of them is used."""

from bisect import bisect_left, insort

from stream_ws.scheduling.forest import Forest
from stream_ws.scheduling.tree import Channel

Entry = tuple[int, int]  # a measure, then the channel's number, which breaks ties


class Ranking:
    """Kept lazily: most rounds never ask, so they only note the channel that they changed."""

    def __init__(self, forest: Forest) -> None:
        self.stale: set[int] = set(forest.channels)
        self._channels: dict[int, Channel] = forest.channels
        self._by_count: list[Entry] = []
        self._by_use: list[Entry] = []
        self._entries: dict[int, tuple[Entry, Entry]] = {}

    def by_count(self) -> list[Entry]:
        """(clients, number), fewest first."""
        if self.stale:
            self._refresh()
        return self._by_count

    def by_use(self) -> list[Entry]:
        """(used, number), emptiest first."""
        if self.stale:
            self._refresh()
        return self._by_use

    def _refresh(self) -> None:
        by_count, by_use, entries = self._by_count, self._by_use, self._entries
        for number in self.stale:
            if old := entries.pop(number, None):
                del by_count[bisect_left(by_count, old[0])]
                del by_use[bisect_left(by_use, old[1])]
            if channel := self._channels.get(number):
                count, use = entries[number] = (channel.root.count, number), (channel.used, number)
                insort(by_count, count)
                insort(by_use, use)
        self.stale.clear()
