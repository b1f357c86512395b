"""The answers to the routes that only read. Each takes the view's lock, so it describes one moment."""

import heapq
import time
from itertools import islice

from msgspec.structs import asdict

from stream_ws.client.timetable import Timetable
from stream_ws.gateway import bodies
from stream_ws.gateway.problems import Problem
from stream_ws.gateway.upstream import Mirror
from stream_ws.processing.settings import Clock
from stream_ws.processing.times import SECOND
from stream_ws.scheduling.decisions import Assignment
from stream_ws.scheduling.figures import figures_of
from stream_ws.scheduling.limits import SLOT_LIMIT, brief


def list_pools(mirror: Mirror) -> bodies.PoolList:
    with mirror.view.lock:
        names = {*mirror.view.feed.timetables, *(mirror.view.table.headers if mirror.view.table else ())}
        return bodies.PoolList([_summary(mirror, pool) for pool in sorted(names) if _exists(mirror, pool)])


def describe_pool(mirror: Mirror, pool: str) -> bodies.PoolAnswer | bodies.PoolSummary:
    """Without a table, as with the Faust engine, only the summary is known."""
    with mirror.view.lock:
        timetable = _timetable(mirror, pool)
        header = mirror.view.header(pool)
        if header is None:
            return _summary(mirror, pool)
        occupancy = timetable.occupancy()
        figures = figures_of(header, occupancy.load, occupancy.channels)
        return bodies.PoolAnswer(**asdict(figures), pool=pool, seq=timetable.seq, now=_now(mirror, pool))


def describe_client(mirror: Mirror, pool: str, client: str, count: int) -> bodies.ClientAnswer:
    with mirror.view.lock:
        timetable = mirror.view.timetable(pool)
        now = _now(mirror, pool)
        upcoming = [
            bodies.PlannedTransmission(slot, channel, slot * mirror.view.slot_length / SECOND)
            for slot, channel in islice(timetable.transmissions(client, now.slot, SLOT_LIMIT), count)
        ]
        if not upcoming and not isinstance(timetable.latest(client), Assignment):
            raise Problem(404, "unknown-client", f"there is no client {brief(client)} in the pool {brief(pool)}")
        decisions = timetable.decisions_from(client, now.slot)
        return bodies.ClientAnswer(pool, client, timetable.seq, now, decisions, upcoming)


def find_clients(mirror: Mirror, pool: str, text: str, most: int) -> bodies.ClientList:
    """The active clients whose names contain `text` in any case. An exact match comes first."""
    wanted = text.casefold()
    with mirror.view.lock:
        timetable = _timetable(mirror, pool)
        matches = [decision for decision in timetable.placements() if wanted in decision.client.casefold()]
    first = heapq.nsmallest(most, matches, key=lambda decision: (decision.client != text, decision.client))
    return bodies.ClientList(len(matches), first)


def describe_slot(mirror: Mirror, pool: str, slot: int) -> bodies.SlotAnswer:
    with mirror.view.lock:
        timetable = _timetable(mirror, pool, even_closed=True)
        earliest = mirror.history.earliest(pool)
        if slot < earliest:
            raise Problem(410, "expired", f"slot {slot} is past: this gateway knows the pool from slot {earliest} on")
        senders = timetable.senders(slot)
    channels = {sender.channel: sender.client for sender in senders}
    return bodies.SlotAnswer(pool, slot, channels, [sender.channel for sender in senders if sender.bridge])


def overview(mirror: Mirror, pool: str, channels: range, slots: int) -> bodies.Overview:
    """The grid covers `channels`, for `slots` slots from the present."""
    with mirror.view.lock:
        timetable = _timetable(mirror, pool)
        now = _now(mirror, pool)
        occupancy = timetable.occupancy()
        rows = {
            channel: bodies.GridRow(channel, occupancy.clients_on(channel), occupancy.fill(channel), [None] * slots, [])
            for channel in channels
        }
        for position in range(slots):
            for sender in timetable.senders(now.slot + position, channels):
                rows[sender.channel].senders[position] = sender.client
                if sender.bridge:
                    rows[sender.channel].bridges.append(position)
        fills = [round(occupancy.fill(channel), 3) for channel in range(max(occupancy.channels, default=-1) + 1)]
        incidents = mirror.recent.incidents(pool)
        return bodies.Overview(
            figures=describe_pool(mirror, pool),
            now=now,
            fills=fills,
            rows=list(rows.values()),
            moves=list(incidents.moves),
            refusals=list(incidents.refusals),
            expiries=list(incidents.expiries),
        )


def _exists(mirror: Mirror, pool: str) -> bool:
    header = mirror.view.header(pool)
    return not header.closed if header else mirror.view.timetable(pool).seq > 0


def _timetable(mirror: Mirror, pool: str, even_closed: bool = False) -> Timetable:
    if not _exists(mirror, pool) and not (even_closed and mirror.view.header(pool)):
        raise Problem(404, "unknown-pool", f"there is no pool {brief(pool)}")
    return mirror.view.timetable(pool)


def _summary(mirror: Mirror, pool: str) -> bodies.PoolSummary:
    occupancy = mirror.view.timetable(pool).occupancy()
    header = mirror.view.header(pool)
    load = occupancy.load
    cap = header.max_channels if header else None
    return bodies.PoolSummary(pool, load.clients, len(occupancy.channels), load.ceiling(), load.value, cap)


def _now(mirror: Mirror, pool: str) -> bodies.Now:
    clock = Clock.EVENT if mirror.history.on_event_clock else Clock.WALL
    return bodies.Now(mirror.history.present(pool), mirror.view.slot_length / SECOND, clock, time.time())
