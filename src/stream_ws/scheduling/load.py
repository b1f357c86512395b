"""A pool's load `H`, the sum of `1 / window` over its clients, with a ceiling that is exact after any history.

The sum is kept in fixed point, each share rounded down, so it depends only on who is present. Fractions, whose size
grows with every prime window, come in only when that rounding could hide which side of a whole number `H` is on.
"""

from fractions import Fraction

_BITS = 96
_ONE = 1 << _BITS
_UNIT = 1 / _ONE


class Load:
    __slots__ = ("_units", "_windows", "clients", "value")

    def __init__(self) -> None:
        self.clients = 0
        self.value = 0.0
        self._units = 0
        self._windows: dict[int, int] = {}

    def add(self, window: int) -> None:
        self.clients += 1
        self._units += _ONE // window
        self.value = float(self._units) * _UNIT
        self._windows[window] = self._windows.get(window, 0) + 1

    def remove(self, window: int) -> None:
        self.clients -= 1
        self._units -= _ONE // window
        self.value = float(self._units) * _UNIT
        if left := self._windows[window] - 1:
            self._windows[window] = left
        else:
            del self._windows[window]

    def ceiling(self, times: int = 1) -> int:
        """`ceil(times * H)`."""
        low = times * self._units
        whole = -(-low >> _BITS)
        if low + times * self.clients <= whole << _BITS:
            return whole
        exact = sum(Fraction(count, window) for window, count in self._windows.items())
        return whole + (times * exact > whole)
