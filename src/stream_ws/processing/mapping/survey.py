"""What a log that could not be read does hold, and the options that would probably read it.

Everything here only makes suggestions. Nothing is read on the strength of a guess.
"""

import re
import shlex
from collections.abc import Iterable, Sequence

from stream_ws.processing.mapping.rules import CLIENT_TYPES, FIELDS, Rules, plain
from stream_ws.scheduling.limits import brief

_THINGS = "client|device|sensor|meter|node|vehicle|station|thing|job|trip"
# For each field, patterns of its usual names, the likeliest first. They are searched in names made `plain`.
_USUAL_NAMES = {
    "type": ("^(event)?type$|^event$", "type$|event|kind|action|status|state|hook|^op$"),
    "window": ("window|^size$", "keepalive|period|interval|headway|heartbeat", "every|cycle|deadline|size|freq"),
    "departure": ("depart|disconnect|leav|left|logout|logoff|closed|finish|ended", "end|stop|until|to$|^out$|^off$"),
    "arrival": ("arriv|connected|connecttime|start|begin|began|login|logon|opened", "from|join|since|^in$|^on$"),
    "time": ("^(time|timestamp|ts|tst|at|when|date|datetime)$", "time$|timestamp|tsms$|(ed|seen)at$|date$"),
    "pool": ("pool", "^(site|zone|region|gateway|group|network|bus|cell|tenant)(id|name)?$"),
    "client": ("^client(id)?$", f"({_THINGS})(id|name|eui)?$|deveui$|imei|serial", "subject|mac$", "name$", "id$"),
}
_DEPARTURE_WORD = re.compile(
    r"disconnect|offline|leav|left|depart|stop|clos|delet|remov|log(ged)?.?o[uf]|gone|lost|(un|de)regist|detach"
    r"|inactive|(^|[^a-z])(down|off|out|end|ended|bye)$|^(d|f|false|0)$"
)
_ARRIVAL_WORD = re.compile(
    r"connect|online|join|arriv|start|open|creat|log(ged)?.?[io]n|regist|attach|wakeup|active"
    r"|(^|[^a-z])(up|on|in|add|added|hello)$|^(c|r|u|t|true|1)$"
)
_MOST_NAMES = 200
_MOST_WORDS = 12
_NAMES_SHOWN = 30


def likeliest(field: str, names: Sequence[str]) -> str | None:
    """The name that most looks like it holds `field`."""
    for pattern in _USUAL_NAMES.get(field, ()):
        for name in names:
            if re.search(pattern, plain(name[-100:])):
                return name
    return None


class Survey:
    """Collects the names in a log's records, and a few of the values under each."""

    def __init__(self, rules: Rules, noun: str) -> None:
        self._rules = rules
        self._noun = noun  # what the names are called in this form of log: "fields" or "headers"
        self._values: dict[str, dict[str, None]] = {}

    def add(self, fields: Iterable[tuple[str, object]]) -> None:
        for name, value in fields:
            if plain(name) and (name in self._values or len(self._values) < _MOST_NAMES):
                words = self._values.setdefault(name, {})
                if value not in (None, "") and len(words) < _MOST_WORDS:
                    words[str(value)[:100]] = None

    def missing(self) -> list[str]:
        """The names that the log would need to have, with the options as they are."""
        columns = self._columns()
        needed = [field for field in FIELDS if field in columns and field != "time"]
        if self._lacks_window(columns):
            needed.append("window")
        wanted = {field: field for field in needed} | dict(self._rules.columns)
        present = set(map(plain, self._values))
        return [name for name in wanted.values() if plain(name) not in present]

    def has_advice(self) -> bool:
        """Whether other options would read the log differently from those that were given."""
        columns = self._columns()
        is_complete = "FIELD" not in columns.values()
        differs = self._renamed(columns) != dict(self._rules.columns) or bool(self._new_types(columns))
        return bool(self._values) and (differs or not is_complete or self._lacks_window(columns))

    def findings(self) -> str:
        names = ", ".join(map(brief, list(self._values)[:_NAMES_SHOWN])) or "none"
        type_field = self._columns().get("type", "")
        words = ", ".join(map(brief, self._values.get(type_field, ())))
        found = f"the {self._noun} are {names}"
        return f"{found}; the type words in {brief(type_field)} are {words}" if words else found

    def advice(self, log: str) -> str:
        """The findings, and a command line to try on the file `log`."""
        columns = self._columns()
        parts = [self.findings()]
        if self._lacks_window(columns):
            parts.append("nothing looks like a window, so put the one that you need in --window")
        parts.append(f"try: {shlex.join(['stream-ws', 'replay', log, *self._options(columns)])}")
        return "; ".join(parts)

    def _options(self, columns: dict[str, str]) -> list[str]:
        rules = self._rules
        types = self._new_types(columns) or rules.types
        values = {
            "--columns": ",".join(f"{field}={name[:100]}" for field, name in self._renamed(columns).items()),
            "--types": ",".join(f"{word}={event_type}" for word, event_type in types.items()),
            "--window": "30s" if self._lacks_window(columns) else rules.window,
            "--pool": rules.pool,
            "--time-unit": rules.time_unit,
        }
        return [part for flag, value in values.items() if value for part in (flag, value)]

    def _columns(self) -> dict[str, str]:
        """A name for each field: the one that the user gave if the log has it, or else our own, or else a guess."""
        by_plain_name = {plain(name): name for name in reversed(self._values)}
        columns = {}
        for field in FIELDS:
            wanted = self._rules.columns.get(field, field)
            if plain(wanted) in by_plain_name or wanted.startswith("@"):
                columns[field] = wanted if wanted.startswith("@") else by_plain_name[plain(wanted)]
        telling = [name for name in self._values if self._has_type_words(name)]
        if telling and "arrival" not in columns and columns.get("type") not in telling:
            columns["type"] = likeliest("type", telling) or telling[0]
        is_stay_table = "arrival" in columns or ("type" not in columns and self._guess("arrival", columns))
        if is_stay_table:
            columns.pop("type", None)
        # The client's usual names are the vaguest, so it picks last.
        for field in ("window", "departure", "arrival", "client") if is_stay_table else ("type", "window", "client"):
            if field not in columns:
                columns[field] = self._guess(field, columns) or "FIELD"
        if columns["window"] == "FIELD":
            del columns["window"]
        if columns["client"] == "FIELD" and "@key" in self._values:
            columns["client"] = "@key"
        time = self._guess("time", columns)
        if time and not is_stay_table and not columns.keys() & {"time", "slot"}:
            columns["time"] = time
        return columns

    def _guess(self, field: str, columns: dict[str, str]) -> str | None:
        return likeliest(field, [name for name in self._values if name not in columns.values()])

    def _has_type_words(self, name: str) -> bool:
        """Both kinds of word, or one kind under a likely name. Single letters and digits need a likely name too."""
        words = self._values[name]
        meanings = {_meaning(word) for word in words} - {None}
        if likeliest("type", [name]):
            return bool(meanings)
        return len(meanings) == 2 and not any(len(word) == 1 for word in words)

    def _new_types(self, columns: dict[str, str]) -> dict[str, str]:
        """Nothing if some of the log's words are understood already."""
        words = self._values.get(columns.get("type", ""), {})
        if not words or any(self._rules.type_of(word) for word in words):
            return {}
        types = {word: _meaning(word) for word in words if "," not in word}
        guessed = {word: meaning for word, meaning in types.items() if meaning}
        return guessed or dict(zip(("WORD", "OTHER_WORD"), CLIENT_TYPES, strict=True))

    def _renamed(self, columns: dict[str, str]) -> dict[str, str]:
        """Those that `--columns` has to name. Headers match in any letter case, but the fields of our events do not."""
        same = plain if self._noun == "headers" else str
        return {field: columns[field] for field in FIELDS if field in columns and same(columns[field]) != field}

    def _lacks_window(self, columns: dict[str, str]) -> bool:
        return "window" not in columns and self._rules.window is None


def _meaning(word: str) -> str | None:
    word = word.lower()
    if _DEPARTURE_WORD.search(word):
        return "departure"
    return "arrival" if _ARRIVAL_WORD.search(word) else None
