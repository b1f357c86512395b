"""Turns the end of a round into numbered decisions, and counts them in the pool's tally."""

from typing import Final

from stream_ws.scheduling.decisions import Allocation, Bridge, Placing, Reallocation, Reason, Release, Retime
from stream_ws.scheduling.tally import Tally
from stream_ws.scheduling.tree import Client

# A row keeps at most this many earlier decisions, so that it stays small however often its client is moved.
_MOST_EARLIER: Final = 16


def announce_placement(pool: str, tally: Tally, client: Client, bridge: Bridge | None) -> Placing:
    """The decision that tells a client of its present leaf. It becomes the client's latest."""
    old = client.decision
    leaf = client.leaf
    kind: type[Placing]
    if old is None:
        kind = Allocation
    elif old.channel == leaf.channel.number:
        kind = Retime
        tally.retimes += 1
    else:
        kind = Reallocation
        tally.reallocations += 1
    if bridge is not None:
        tally.bridges += 1
    if old is not None:
        client.earlier = _still_in_force(client.earlier, old, tally)
    tally.seq += 1
    # The arguments are positional because this runs for every decision, and keywords are measurably slower.
    decision = kind(
        pool,
        tally.seq,
        tally.rounds,
        client.name,
        client.window,
        leaf.channel.number,
        None if old is None else old.channel,
        leaf.period,
        leaf.offset,
        tally.from_slot,
        bridge,
    )
    client.decision = decision
    return decision


def announce_release(pool: str, tally: Tally, client: Client, reason: Reason | None) -> Release:
    assert client.decision
    tally.seq += 1
    return Release(pool, tally.seq, tally.rounds, client.name, client.decision.channel, tally.from_slot, reason)


def last_decisions(client: Client, tally: Tally) -> tuple[Placing, ...]:
    """The decisions that a client obeys between the present slot and the start of its release."""
    assert client.decision
    return _still_in_force(client.earlier, client.decision, tally)


def _still_in_force(earlier: tuple[Placing, ...], replaced: Placing, tally: Tally) -> tuple[Placing, ...]:
    """The decisions that a client obeys between the present slot and the start of the one that it is now given.

    The client's row keeps them for readers that start in that time.
    """
    # A decision that is replaced in the very slot in which it starts never comes into force.
    if replaced.from_slot < tally.from_slot:
        if replaced.from_slot <= tally.slot:
            return (replaced,)
        earlier = (*earlier, replaced)[-_MOST_EARLIER:]
    while len(earlier) > 1 and earlier[1].from_slot <= tally.slot:
        earlier = earlier[1:]
    return earlier
