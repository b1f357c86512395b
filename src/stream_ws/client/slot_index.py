"""Finds the decisions that name a slot, without looking at the others."""

from collections.abc import Iterable, Iterator

from stream_ws.scheduling.decisions import Assignment

_BySeq = dict[int, Assignment]


class SlotIndex:
    """Decisions by period and offset, and by the slot of their bridge.

    A look-up takes one step for each period in use and one for each decision that it finds. The index does not know
    which decisions are in force. The timetable checks that.
    """

    def __init__(self, decisions: Iterable[Assignment]) -> None:
        self._by_period: dict[int, dict[int, _BySeq]] = {}  # The inner key is the offset.
        self._by_bridge_slot: dict[int, _BySeq] = {}
        for decision in decisions:
            self.add(decision)

    def add(self, decision: Assignment) -> None:
        by_offset = self._by_period.setdefault(decision.period, {})
        by_offset.setdefault(decision.offset, {})[decision.seq] = decision
        if decision.bridge:
            self._by_bridge_slot.setdefault(decision.bridge.slot, {})[decision.seq] = decision

    def remove(self, decision: Assignment) -> None:
        by_offset = self._by_period[decision.period]
        _remove(by_offset, decision.offset, decision.seq)
        if not by_offset:
            del self._by_period[decision.period]
        if decision.bridge:
            _remove(self._by_bridge_slot, decision.bridge.slot, decision.seq)

    def placed_in(self, slot: int) -> Iterator[Assignment]:
        """The decisions whose period and offset fall on the slot."""
        for period, by_offset in self._by_period.items():
            found = by_offset.get(slot % period)
            if found:
                yield from found.values()

    def bridged_in(self, slot: int) -> Iterable[Assignment]:
        """The decisions whose bridge is in the slot."""
        return self._by_bridge_slot.get(slot, {}).values()


def _remove(groups: dict[int, _BySeq], key: int, seq: int) -> None:
    del groups[key][seq]
    if not groups[key]:
        del groups[key]
