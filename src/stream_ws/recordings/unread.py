"""The rows of a log that give no event. A log of another shape gets one error in all, and not one for each row."""

from collections import Counter
from pathlib import Path

from stream_ws.errors import StreamWsError
from stream_ws.processing.mapping.survey import Survey
from stream_ws.processing.mapping.translator import NO_WINDOW
from stream_ws.recordings.entries import BadRow
from stream_ws.recordings.source import display_name
from stream_ws.scheduling.limits import brief

_FEW_ROWS = 20  # Up to this many bad rows are reported one by one, unless other options would read them.
_WORDS_SHOWN = 10
_OTHER_WORDS = "..."


class SkippedRecords:
    """Counts the records of other types, by their words."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()

    def __len__(self) -> int:
        return self._counts.total()

    def add(self, word: str) -> None:
        has_room = word in self._counts or len(self._counts) < _WORDS_SHOWN
        self._counts[word if has_room else _OTHER_WORDS] += 1

    def notice(self) -> str:
        records = "1 record of another type" if len(self) == 1 else f"{len(self):,} records of other types"
        words = ", ".join(f"{brief(word)} ({count:,})" for word, count in self._counts.most_common())
        return f"skipped {records}: {words}"


def lacks_window(row: object) -> bool:
    return isinstance(row, BadRow) and row.reason.startswith(NO_WINDOW)


def give_up_unless_few(bad_rows: list[BadRow], records: int, survey: Survey | None, path: Path) -> None:
    """For a log in which none of the `records` could be used. Raises `StreamWsError` with what the log does hold."""
    has_advice = survey is not None and survey.has_advice()
    if 0 < len(bad_rows) <= _FEW_ROWS and not has_advice:
        return
    parts = ["its only record cannot be used" if records == 1 else f"none of its {records:,} records can be used"]
    if bad_rows:
        parts.append(f"line {bad_rows[0].line}: {bad_rows[0].reason}")
    if survey:
        parts.append(survey.advice(str(path)) if has_advice else survey.findings())
    raise StreamWsError(f"{display_name(path)}: {'; '.join(parts)}")
