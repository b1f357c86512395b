"""The channels below the cap, in order of how many clients they hold, and of how much of them is used."""

from bisect import bisect_left, insort

from stream_ws.scheduling.forest import Forest

Entry = tuple[int, int]  # What is measured, and then the channel's number, which breaks ties.


class Ranking:
    """Most rounds never ask for the order. So a change only adds its channel to `stale`, and sorting waits."""

    def __init__(self, forest: Forest) -> None:
        self.stale: set[int] = set(forest.channels)
        self.version = 0  # This rises whenever the ranking learns that a channel has changed.
        self._forest = forest
        self._by_count: list[Entry] = []
        self._by_use: list[Entry] = []
        self._entries: dict[int, tuple[Entry, Entry]] = {}  # Each channel's entries in the two lists.

    def by_count(self) -> list[Entry]:
        """Each channel's count of clients and its number. The one with the fewest clients is first."""
        self._refresh()
        return self._by_count

    def by_use(self) -> list[Entry]:
        """Each channel's used capacity and its number. The emptiest is first."""
        self._refresh()
        return self._by_use

    def _refresh(self) -> None:
        if self.stale:
            self.version += 1
        for number in self.stale:
            if number in self._entries:
                count, use = self._entries.pop(number)
                self._by_count.pop(bisect_left(self._by_count, count))
                self._by_use.pop(bisect_left(self._by_use, use))
            channel = self._forest.channels.get(number)
            if channel is not None and number < self._forest.cap:
                count = (channel.root.count, number)
                use = (channel.used, number)
                self._entries[number] = (count, use)
                insort(self._by_count, count)
                insort(self._by_use, use)
        self.stale.clear()
