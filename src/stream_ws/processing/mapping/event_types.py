"""What a record means: an arrival, a departure, an event for the whole pool, or nothing for us."""

from collections.abc import Callable
from typing import NamedTuple

from stream_ws.processing.mapping.envelopes import Opened
from stream_ws.processing.mapping.fields import RecordFields
from stream_ws.processing.mapping.rules import TOMBSTONE, Rules
from stream_ws.scheduling.limits import brief
from stream_ws.scheduling.refusals import Refusal

# Debezium's letters for a row that was created, read in a snapshot, updated or deleted.
_CHANGES = {"c": "arrival", "r": "arrival", "u": "arrival", "d": "departure"}
_LONGEST_WORD = 200


class Skipped(NamedTuple):
    """A record that is about something other than our events. `word` is its type."""

    word: str


def event_type(item: Opened, fields: RecordFields, rules: Rules, notify: Callable[[str], None]) -> str | Skipped:
    """Raises `Refusal` if the record does not say, or says it in a word that the user has not been asked about."""
    if item.body is None:
        return _type_of_tombstone(item, rules)
    if fields.describes_stay():
        return _type_of_stay(item, fields)
    words = [_word(value) for value in fields.candidates("type")]
    if "type" not in rules.columns:
        words += [_word(value) for value in (item.type, item.change) if value is not None]
    for word in words:
        known = rules.type_of(word)
        if known and item.change == "d" and word != "d":
            return Skipped("deleted row")  # The event in the row was served when the row was written.
        if known:
            return known
    if item.change and not rules.types and rules.columns.get("type", "op") in ("op", "payload.op"):
        notify("a row that is inserted or updated is read as an arrival, and a deleted one as a departure")
        return _CHANGES.get(item.change) or Skipped(_word(item.change))
    if not words:
        raise Refusal(f"the record has no {brief(rules.columns.get('type', 'type'))} to give its type")
    if not rules.types:
        raise Refusal(f"type must be arrival or departure, not {brief(words[0])}; --types maps other words")
    return Skipped(words[0])


def _type_of_tombstone(item: Opened, rules: Rules) -> str | Skipped:
    """Other systems write tombstones as a matter of course, so that compaction can drop a key."""
    if TOMBSTONE in rules.types:
        return rules.types[TOMBSTONE]
    if rules.is_foreign or item.envelopes:
        return Skipped(TOMBSTONE)
    raise Refusal("the record has no value (a tombstone)")


def _type_of_stay(item: Opened, fields: RecordFields) -> str | Skipped:
    """A row of a session table says how things stand now: the client is there unless the row has an end."""
    if item.change and item.change not in _CHANGES:
        return Skipped(_word(item.change))
    if fields.end_of_stay() is None:
        return "departure" if item.change == "d" else "arrival"
    has_just_ended = item.change in (None, "u")
    return "departure" if has_just_ended else Skipped("finished stay")


def _word(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)[:_LONGEST_WORD]
