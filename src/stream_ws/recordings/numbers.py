"""Numbers as people write them. Whether 1,234 is over a thousand is settled once, by the whole file."""

import re
from decimal import Decimal

from stream_ws.errors import StreamWsError
from stream_ws.recordings.options import DecimalMark
from stream_ws.scheduling.limits import brief
from stream_ws.scheduling.refusals import Refusal

_NUMERIC = re.compile(r"\+?(?=[.,]?[0-9])([0-9.,]{1,50})([eE][+-]?[0-9]{1,2})?")
_SPACED_THOUSANDS = re.compile(r"(?<=[0-9])[ '\u2019\u00a0\u202f](?=[0-9]{3}(?![0-9]))")
_EITHER = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_MARKS = {DecimalMark.POINT: ".", DecimalMark.COMMA: ","}
# How a number looks with each decimal mark.
_FORMS = {
    ".": re.compile(r"(?:[0-9]*|[1-9][0-9]{0,2}(?:,[0-9]{3})+)(?:\.[0-9]*)?"),
    ",": re.compile(r"(?:[0-9]*|[1-9][0-9]{0,2}(?:\.[0-9]{3})+)(?:,[0-9]*)?"),
}


class Numbers:
    """Show it every numeric cell with `observe`, call `settle`, and then `parse`."""

    def __init__(self, chosen: DecimalMark | None) -> None:
        self._chosen = _MARKS[chosen] if chosen else None
        self._proven: set[str] = set()  # Some cell can only be read with each of these as its decimal mark.
        self._doubts: dict[str, tuple[int, str]] = {}  # For each mark, the first line and cell where it may be either.

    def observe(self, line: int, cell: str) -> None:
        match = _match_number(cell)
        if not match:
            return
        marks = _possible_marks(match[1])
        if _EITHER.fullmatch(match[0]):
            mark = match[0][-4]
            self._doubts.setdefault(mark, (line, cell))
        elif len(marks) == 1:
            self._proven.update(marks)

    def settle(self, usual_mark: str | None) -> None:
        """`usual_mark` is the one that goes with the file's delimiter."""
        if not self._chosen and len(self._proven) == 1:
            self._chosen = self._proven.pop()
        for mark, (line, cell) in self._doubts.items():
            if not self._chosen and mark != usual_mark:
                raise StreamWsError(
                    f"line {line}: {brief(cell)} may have a decimal mark or a thousands separator, and nothing else in "
                    "the file settles it; give --decimal point or --decimal comma"
                )
        self._chosen = self._chosen or usual_mark

    def parse(self, cell: str) -> Decimal | None:
        """None if the cell is no number at all."""
        match = _match_number(cell)
        if not match:
            return None
        marks = _possible_marks(match[1])
        if not marks:
            return None
        mark = self._chosen if self._chosen in marks else marks[0]
        thousands_separator = "," if mark == "." else "."
        digits = match[1].replace(thousands_separator, "").replace(mark, ".")
        exponent = match[2] or ""
        number = Decimal(digits + exponent)
        if number > 10**24:
            raise Refusal(f"{brief(cell)} is too large")
        return number


def _match_number(cell: str) -> re.Match[str] | None:
    return _NUMERIC.fullmatch(_SPACED_THOUSANDS.sub("", cell))


def _possible_marks(digits: str) -> list[str]:
    return [mark for mark, form in _FORMS.items() if form.fullmatch(digits)]
