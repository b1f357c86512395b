"""Which channel numbers are in use. Users own channels from 0 up, so a pool takes the lowest number that it can."""

from bisect import bisect_left, insort


class ChannelNumbers:
    def __init__(self) -> None:
        self.end = 0  # One more than the highest number in use.
        self._gaps: list[int] = []  # The unused numbers below `end`, in ascending order.

    def unused(self, rank: int) -> int:
        """The lowest unused number if `rank` is 0, the next lowest if it is 1, and so on."""
        if rank < len(self._gaps):
            return self._gaps[rank]
        return self.end + rank - len(self._gaps)

    def highest(self, most: int) -> list[int]:
        """Up to `most` of the numbers in use, from the highest down."""
        found: list[int] = []
        number = self.end - 1
        gap = len(self._gaps) - 1
        while number >= 0 and len(found) < most:
            if gap >= 0 and self._gaps[gap] == number:
                gap -= 1
            else:
                found.append(number)
            number -= 1
        return found

    def take(self, number: int) -> None:
        if number < self.end:
            self._gaps.pop(bisect_left(self._gaps, number))
        else:
            self._gaps.extend(range(self.end, number))
            self.end = number + 1

    def give_back(self, number: int) -> None:
        insort(self._gaps, number)
        while self._gaps and self._gaps[-1] == self.end - 1:
            self.end = self._gaps.pop()
