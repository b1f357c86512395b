"""`stream-ws show`."""

import time
from collections import defaultdict
from typing import Annotated

import typer
from rich.table import Table

from stream_ws.cli.declaring import option
from stream_ws.cli.kafka_options import KafkaOptions
from stream_ws.cli.terminal import console, counted, say, table
from stream_ws.client.catching_up import current_timetables, deployment_settings
from stream_ws.client.timetable import Timetable
from stream_ws.errors import StreamWsError, printable
from stream_ws.processing.settings import Clock
from stream_ws.scheduling.decisions import Assignment

_PLAIN_SLOTS = 16
_WIDEST = 16  # of a name on a terminal


def show(
    kafka: KafkaOptions,
    pool: Annotated[str | None, typer.Argument(metavar="[POOL]", help="Without it, list the pools.")] = None,
    slots: Annotated[int | None, option("--slots", "How many; by default what fits.", min=1, max=1000)] = None,
) -> None:
    """Show a pool's schedule as a grid of channels and slots."""
    connection = kafka.connection()
    timetables = sorted(current_timetables(connection, pool), key=lambda timetable: timetable.pool or "")
    if pool is not None and not timetables:
        raise StreamWsError(f"there is no pool {pool!r} under the prefix {connection.prefix}")
    if len(timetables) != 1:
        rows = [(timetable.pool, *_size(timetable)) for timetable in timetables]
        console().print(table(("pool", "clients", "channels"), rows) if rows else "There are no pools yet.")
        return
    timetable, ground = timetables[0], deployment_settings(connection)
    on_wall_clock = ground and ground.clock is Clock.WALL
    start = time.time_ns() // ground.slot_nanoseconds if ground and on_wall_clock else timetable.from_slot
    clients, channels = _size(timetable)
    size = f"{counted(clients, 'client')} on {counted(channels, 'channel')}"
    say(f"pool {timetable.pool}: {size}, from slot {start} (* is a bridge)")
    if clients:
        output = console()
        output.print(_grid(timetable, start, slots, output.width if output.is_terminal else None))


def _size(timetable: Timetable) -> tuple[int, int]:
    placed = [latest for client in timetable.clients() if isinstance(latest := timetable.latest(client), Assignment)]
    return len(placed), len({decision.channel for decision in placed})


def _grid(timetable: Timetable, start: int, slots: int | None, width: int | None) -> Table:
    labels = {client: printable(client) for client in timetable.clients()}
    if width:
        labels = {key: label if len(label) <= _WIDEST else f"…{label[1 - _WIDEST :]}" for key, label in labels.items()}
    cell = max(3, *map(len, labels.values())) + 3
    count = slots or (max((width - 8) // cell, 1) if width else _PLAIN_SLOTS)
    rows: defaultdict[int, list[str]] = defaultdict(lambda: ["."] * count)
    for client, label in labels.items():
        latest = timetable.latest(client)
        bridge = None
        if isinstance(latest, Assignment):
            rows.setdefault(latest.channel, ["."] * count)
            bridge = latest.bridge and latest.bridge.slot
        for slot, channel in timetable.transmissions(client, start, start + count):
            rows[channel][slot - start] = f"{label}*" if slot == bridge else label
    headers = ["channel", *(f"+{step}" for step in range(count))]
    return table(headers, ([channel, *rows[channel]] for channel in sorted(rows)), left=count + 1)
