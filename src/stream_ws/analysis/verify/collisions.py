"""No two clients in one slot.

Two placements on a channel meet at all only if their offsets agree modulo the gcd of their periods. Such a pair is a
suspect until one of the two ends, and a collision if its first common slot comes before that.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from heapq import heappop, heappush
from itertools import islice
from math import gcd, inf, lcm
from typing import NamedTuple

from stream_ws.scheduling.decisions import Assignment

_MOST_SUSPECTS = 64  # A placement with this many fails outright, so that no log takes quadratic time.


class _Check(NamedTuple):
    """A slot in which two placements meet, or, without `other`, in which a bridge is sent."""

    slot: int
    number: int  # This keeps the checks of one slot in the order in which they were made.
    one: Assignment
    other: Assignment | None


class _Period:
    """The placements of one period on one channel, by their offset modulo each divisor that has been asked for."""

    def __init__(self, period: int) -> None:
        self._period = period
        self._by_residue: dict[int, dict[int, dict[str, Assignment]]] = {period: {}}

    def __bool__(self) -> bool:
        return bool(self._by_residue[self._period])

    def add(self, placed: Assignment) -> None:
        for divisor, groups in self._by_residue.items():
            groups.setdefault(placed.offset % divisor, {})[placed.client] = placed

    def remove(self, placed: Assignment) -> None:
        for divisor, groups in self._by_residue.items():
            residue = placed.offset % divisor
            del groups[residue][placed.client]
            if not groups[residue]:
                del groups[residue]

    def congruent(self, value: int, divisor: int) -> Iterator[Assignment]:
        """The placements whose offset equals `value` modulo `divisor`."""
        if divisor not in self._by_residue:
            groups: dict[int, dict[str, Assignment]] = {}
            self._by_residue[divisor] = groups
            for group in self._by_residue[self._period].values():
                for placed in group.values():
                    groups.setdefault(placed.offset % divisor, {})[placed.client] = placed
        return islice(self._by_residue[divisor].get(value % divisor, {}).values(), _MOST_SUSPECTS)


class Collisions:
    """Give it one pool's placements in order of `from_slot`, calling `advance` first each time."""

    def __init__(self, report: Callable[[str], None]) -> None:
        self._report = report
        self._current: dict[str, Assignment] = {}
        self._channels: defaultdict[int, dict[int, _Period]] = defaultdict(dict)
        self._agenda: list[_Check] = []  # This is a heap. A check lapses if one of its placements ends before it.
        self._checks_made = 0
        self._newcomers: list[Assignment] = []

    def advance(self, now: float = inf) -> None:
        """Report the collisions before slot `now`, which no later decision can undo."""
        # Suspects are not looked for sooner, because placements may overlap until all of one slot's decisions are in.
        for placed in self._newcomers:
            if self._current.get(placed.client) is placed:
                self._find_suspects(placed)
        self._newcomers.clear()
        bridged: dict[tuple[int, int], Assignment] = {}
        while self._agenda and self._agenda[0].slot < now:
            slot, _, one, other = heappop(self._agenda)
            if self._current.get(one.client) is not one:
                continue
            if other is None:
                assert one.bridge
                self._check_bridge(one, one.bridge.channel, slot, bridged)
            elif self._current.get(other.client) is other:
                self._collide(other, one, one.channel, slot)

    def end(self, client: str) -> None:
        placed = self._current.pop(client, None)
        if placed:
            periods = self._channels[placed.channel]
            periods[placed.period].remove(placed)
            if not periods[placed.period]:
                del periods[placed.period]

    def begin(self, placed: Assignment) -> None:
        periods = self._channels[placed.channel]
        self._newcomers.append(placed)
        if placed.period not in periods:
            periods[placed.period] = _Period(placed.period)
        periods[placed.period].add(placed)
        self._current[placed.client] = placed
        if placed.bridge:
            self._look_at(placed.bridge.slot, placed, None)

    def _find_suspects(self, placed: Assignment) -> None:
        for period, group in self._channels[placed.channel].items():
            others = list(group.congruent(placed.offset, gcd(period, placed.period)))
            if len(others) >= _MOST_SUSPECTS:
                self._report(f"{placed.client!r} (seq {placed.seq}) overlaps {len(others) - 1} or more others")
            for other in others:
                if other.seq < placed.seq:
                    self._look_at(_first_common_slot(placed, other), placed, other)

    def _look_at(self, slot: int, one: Assignment, other: Assignment | None) -> None:
        self._checks_made += 1
        heappush(self._agenda, _Check(slot, self._checks_made, one, other))

    def _check_bridge(
        self, owner: Assignment, channel: int, slot: int, bridged: dict[tuple[int, int], Assignment]
    ) -> None:
        """`bridged` has the owner of each bridge that was checked before, by channel and slot."""
        senders = [bridged.setdefault((channel, slot), owner)]
        for period, group in self._channels[channel].items():
            senders += group.congruent(slot, period)
        for other in senders:
            if other is not owner:
                self._collide(other, owner, channel, slot)

    def _collide(self, one: Assignment, other: Assignment, channel: int, slot: int) -> None:
        self._report(
            f"{one.client!r} (seq {one.seq}) and {other.client!r} (seq {other.seq}) "
            f"both transmit on channel {channel} in slot {slot}"
        )


def _first_common_slot(newer: Assignment, older: Assignment) -> int:
    """The first slot, once `newer` is in force, in which both transmit. The Chinese remainder theorem gives it."""
    divisor = gcd(newer.period, older.period)
    modulus = older.period // divisor
    inverse = pow(newer.period // divisor, -1, modulus)
    steps = (older.offset - newer.offset) // divisor * inverse % modulus
    any_common_slot = newer.offset + steps * newer.period
    return newer.from_slot + (any_common_slot - newer.from_slot) % lcm(newer.period, older.period)
