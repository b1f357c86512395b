"""What a follower tells its user besides decisions."""

from typing import NamedTuple

import msgspec
from confluent_kafka import Message

from stream_ws.scheduling.decisions import Decision
from stream_ws.scheduling.pool import DEFAULT_POOL


class Gap(NamedTuple):
    """Decisions from `expected` on were missing from the stream."""

    expected: int
    received: int | None  # None if they expired before they were read
    repaired: bool  # from the table. If not, clients whose decisions were lost have wrong placements


class Late(NamedTuple):
    """A decision came after its `from_slot` had begun. Until then its client obeyed an outdated one."""

    decision: Decision
    seconds: float


class Refused(NamedTuple):
    """An event for the pool became a dead letter."""

    client: str | None  # None if the event named none
    reason: str


class _Addressee(msgspec.Struct):
    pool: str | None = None
    client: str | int | None = None


def refusal_in(letter: Message, pool: str) -> Refused | None:
    """None if the dead letter is about another pool."""
    try:
        named = msgspec.json.decode(letter.value() or b"", type=_Addressee)
    except (ValueError, RecursionError):
        named = _Addressee()
    if (named.pool or (letter.key() or b"").decode(errors="replace") or DEFAULT_POOL) != pool:
        return None
    reason = dict(letter.headers() or ()).get("reason")
    text = reason.decode(errors="replace") if isinstance(reason, bytes) else "no reason given"
    return Refused(None if named.client is None else str(named.client), text)
