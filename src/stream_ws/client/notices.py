"""What a follower or a member tells its user besides decisions and turns."""

from typing import NamedTuple, Self

import msgspec
from confluent_kafka import Message

from stream_ws.scheduling.decisions import Decision
from stream_ws.scheduling.pool import DEFAULT_POOL


class Gap(NamedTuple):
    """Decisions from `expected` on were missing from the stream.

    `received` is the `seq` that came instead, or None if the decisions expired before they were read. `repaired` says
    that the timetable was loaded again from the table. If it was not, it places those decisions' clients wrongly.
    """

    expected: int
    received: int | None
    repaired: bool

    def explain(self) -> str:
        outcome = "the timetable was read again from the table" if self.repaired else "the timetable may be wrong"
        return f"decisions from seq {self.expected} on were missing, so {outcome}"


class Late(NamedTuple):
    """A decision came after its `from_slot` had begun. Until then its client obeyed an outdated one."""

    decision: Decision
    seconds: float

    def explain(self) -> str:
        return (
            f"decision {self.decision.seq} came {self.seconds:.3f} s after it took effect: "
            "read decisions sooner, or give the workers a longer --lead"
        )


class Missed(NamedTuple):
    """Some of a member's turns passed untaken, because its user was too slow or because they were held back."""

    turns: int
    first_slot: int

    def explain(self) -> str:
        count = "1 turn" if self.turns == 1 else f"{self.turns} turns"
        return f"missed {count} from slot {self.first_slot} on; a turn is given only if asked for before its slot ends"


class Expired(NamedTuple):
    """A member's lease ran out, and it was released from `from_slot` on. It is joining again."""

    from_slot: int

    def explain(self) -> str:
        return f"the lease ran out, so the client was released from slot {self.from_slot} on and is joining again"


class Lapsed(NamedTuple):
    """Kafka has taken no renewal for a whole lease, so the member's slots may be someone else's by now.

    Its turns are held back until a worker has answered a renewal.
    """

    seconds: float  # This is the time since the last renewal that Kafka took.

    def explain(self) -> str:
        return f"Kafka has taken no renewal for {self.seconds:.1f} s, so turns are held back until a worker answers one"


class _ClientAndReason(NamedTuple):
    client: str | None  # This is None if the event named no client.
    reason: str


class Refused(_ClientAndReason):
    """An event for the pool became a dead letter.

    `code` is "no-room", "unknown-client", "malformed" or "limit", or None if the worker is too old to write one. It is
    an attribute beside the tuple, so that `client, reason = refused` and `case Refused(client, reason)` still work.
    """

    code: str | None = None

    def __new__(cls, client: str | None, reason: str, code: str | None = None) -> Self:
        refused = super().__new__(cls, client, reason)
        refused.code = code
        return refused

    def __repr__(self) -> str:
        return f"Refused(client={self.client!r}, reason={self.reason!r}, code={self.code!r})"


class _Addressee(msgspec.Struct):
    pool: str | None = None
    client: str | int | None = None


def refusal_in(letter: Message, pool: str) -> Refused | None:
    """What a dead letter says, or None if it is about another pool."""
    letter_pool, refused = read_dead_letter(letter)
    return refused if letter_pool == pool else None


def read_dead_letter(letter: Message) -> tuple[str, Refused]:
    """The pool that a dead letter is about, and what it says. The event in it may be anything at all."""
    try:
        named = msgspec.json.decode(letter.value() or b"", type=_Addressee)
    except (ValueError, RecursionError):
        named = _Addressee()
    pool = named.pool or (letter.key() or b"").decode(errors="replace") or DEFAULT_POOL
    client = None if named.client is None else str(named.client)
    return pool, Refused(client, header_text(letter, "reason") or "no reason given", header_text(letter, "code"))


def header_text(letter: Message, name: str) -> str | None:
    value = dict(letter.headers() or ()).get(name)
    return value.decode(errors="replace") if isinstance(value, bytes) else None
