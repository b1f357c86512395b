"""`stream-ws follow`."""

import json
from typing import Annotated

import typer

from stream_ws.cli.declaring import option
from stream_ws.cli.kafka_options import KafkaOptions
from stream_ws.cli.options import DEFAULT_SLOT, slot_length
from stream_ws.cli.terminal import note, until_stop_signal
from stream_ws.client.follower import Follower, News
from stream_ws.client.notices import Gap, Late, Refused
from stream_ws.scheduling.pool import DEFAULT_POOL

_POLL_SECONDS = 0.2


def follow(
    client: Annotated[str, typer.Argument(metavar="CLIENT")],
    kafka: KafkaOptions,
    pool: Annotated[str, option("--pool", "The client's pool.")] = DEFAULT_POOL,
    count: Annotated[int | None, option("--count", "Stop after this many transmissions.", min=1)] = None,
    slot: Annotated[str, option("--slot", "Only where no table states it.", metavar="DURATION")] = DEFAULT_SLOT,
) -> None:
    """Print a client's transmissions as they fall due, until it is released."""
    slot_length(slot)
    connection, keep_going = kafka.connection(), until_stop_signal()
    with Follower(pool, connection.servers, connection.prefix, connection.config, slot=slot, refusals=True) as follower:
        if not (known := follower.latest(client) is not None):
            note(f"waiting for {client!r} to arrive in pool {pool!r}")
        served, printed = 0, 0
        while keep_going() and printed != count:
            due = follower.next_transmission(client, max(served + 1, follower.current_slot()))
            if known and not due:
                note(f"{client!r} was released")
                return
            if due and follower.seconds_until(due.slot) <= 0:
                print(json.dumps({"pool": pool, "client": client, **due._asdict()}), flush=True)
                served, printed = due.slot, printed + 1
                continue
            for news in follower.poll(min(follower.seconds_until(due.slot), _POLL_SECONDS) if due else _POLL_SECONDS):
                _warn(news, client)
            known = known or follower.latest(client) is not None


def _warn(news: News, client: str) -> None:
    match news:
        case Gap(expected, _, repaired):
            outcome = "caught up from the table" if repaired else "the timetable may be wrong"
            note(f"decisions from seq {expected} on were missing; {outcome}")
        case Late(decision, seconds) if decision.client == client:
            note(f"seq {decision.seq} came {seconds:.3f} s after it took effect; the worker's --lead is too short")
        case Refused(refused, reason) if refused == client:
            note(f"an event of this client was refused: {reason}")
