"""What the user says about another system's records: where the fields are, and what its words and numbers mean."""

import re
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from enum import StrEnum
from fnmatch import fnmatchcase
from functools import cached_property
from typing import get_args, get_type_hints

from stream_ws.errors import StreamWsError
from stream_ws.processing.events import Event, WireEvent, resolve_event
from stream_ws.processing.mapping.keys import KeyFormat
from stream_ws.processing.mapping.values import TimeUnit
from stream_ws.processing.times import SECOND, SHORTEST_SLOT, is_duration, parse_duration
from stream_ws.scheduling.refusals import Refusal

EVENT_TYPES: tuple[str, ...] = get_args(get_type_hints(WireEvent)["type"])
CLIENT_TYPES = ("arrival", "departure")
# What `--columns` can name: the fields of an event, and the two times of a row that describes a whole stay.
FIELDS = ("client", "arrival", "departure", "window", "pool", "type", "slot", "time", "stay", "lease")
POOL_SETTINGS = ("max_channels", "policy")
TOMBSTONE = "@tombstone"  # the type word of a record that has no value

# Decodes a key or value that has a schema registry's prefix. It raises `Refusal` if the data is at fault.
FramedDecoder = Callable[[bytes], object]


class WindowUnit(StrEnum):
    SECONDS = "s"
    MILLISECONDS = "ms"
    MINUTES = "m"


@dataclass(frozen=True)
class Rules:
    slot_length: int = SECOND
    columns: Mapping[str, str] = field(default_factory=dict)  # our name for a field -> its header or its path
    _: KW_ONLY
    types: Mapping[str, str] = field(default_factory=dict)  # the producer's word, in lower case -> our type
    window: str | None = None
    pool: str | None = None
    time_unit: TimeUnit | None = None
    window_unit: WindowUnit | None = None
    key_format: KeyFormat = KeyFormat.TEXT
    decode_framed: FramedDecoder | None = None
    slot_is_known: bool = True  # False if events are bound for a worker that may have another slot length

    @cached_property
    def is_foreign(self) -> bool:
        """Whether the records are another system's, rather than our own events with a field or two renamed."""
        return bool(self.types or self.columns.keys() & {"type", "client"})

    def check_defaults(self) -> None:
        """Refuse at once a `--window` or a `--pool` for which every record would be refused."""
        trials = {
            "--window": WireEvent("arrival", "client", window=1 if self.window is None else self.window),
            "--pool": WireEvent("departure", "client", self.pool),
        }
        for flag, wire in trials.items():
            try:
                self.resolve(wire)
            except Refusal as refusal:
                raise StreamWsError(f"{flag}: {refusal}") from None

    def type_of(self, word: str) -> str | None:
        """The type of event that a word stands for, if any."""
        word = word.strip().lower()
        if word in self.types:
            return self.types[word]
        for pattern, event_type in self.types.items():
            if "*" in pattern and fnmatchcase(word, pattern):
                return event_type
        # Another system's "close" is about a socket, and must never close a pool.
        own_words = CLIENT_TYPES if self.is_foreign else EVENT_TYPES
        return word if word in own_words and word not in self.types.values() else None

    def resolve(self, wire: WireEvent) -> Event:
        """The event in whole slots. Raises `Refusal` if no worker would accept it."""
        return resolve_event(wire, self.slot_length if self.slot_is_known else self._slot_that_fits(wire))

    def _slot_that_fits(self, wire: WireEvent) -> int:
        """A window of 250ms is too short for the assumed slot, but only the worker can tell whether it is for its."""
        lengths = [parse_duration(value) for value in (wire.window, wire.lease) if is_duration(value)]
        return max(min([self.slot_length, *lengths]), SHORTEST_SLOT)


def plain(name: str) -> str:
    """A header or field name without what people vary: letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", name).casefold()


def parse_types(text: str) -> dict[str, str]:
    """`online=arrival,offline=departure` as a mapping."""
    types: dict[str, str] = {}
    for pair in filter(str.strip, text.split(",")):
        word, _, event_type = (part.strip().lower() for part in pair.rpartition("="))
        if not word or event_type not in EVENT_TYPES:
            raise StreamWsError(f"--types takes WORD=arrival,WORD=departure, not {pair!r}")
        if types.setdefault(word, event_type) != event_type:
            raise StreamWsError(f"--types gives the word {word!r} two meanings")
    return types
