"""Random histories of real pools: caps that rise and fall, leases, ticks, stays and closes."""

from random import Random

from msgspec import UNSET

from stream_ws.processing.events import Event
from tests.support.histories import WINDOW_SETS


def real_history(seed, length=300, pool="p"):
    """Many of its events are refused: arrivals at a full pool, and departures of clients that have expired."""
    random = Random(seed)
    windows = random.choice(WINDOW_SETS)
    pace = random.choice((0.05, 0.5, 1))
    names = [f"c{number}" for number in range(random.choice((12, 60, 150)))]
    latest_windows = {}
    events = [Event("configure", pool, slot=0, max_channels=random.choice((1, 1, 2, 3, 6)))]
    slot = 0
    while len(events) < length:
        if random.random() < pace:
            slot += random.randint(1, 3)
        client = random.choice(names)
        stay = random.choice((None, None, "a", "b"))
        kind = random.choices(
            ("arrival", "renewal", "departure", "configure", "tick", "close"), (45, 15, 30, 5, 3, 0.3)
        )[0]
        if kind in ("arrival", "renewal"):
            if kind == "arrival" or client not in latest_windows:
                latest_windows[client] = random.choice(windows)
            lease = random.choice([UNSET] * 8 + [5, 200, "none"])
            events.append(Event("arrival", pool, client, latest_windows[client], slot, stay, lease))
        elif kind == "departure":
            events.append(Event("departure", pool, client, slot=slot, stay=stay))
        elif kind == "configure":
            cap = random.choice((UNSET, UNSET, 1, 1, 2, 2, 3, 5, 8, "none", None))
            lease = random.choice((UNSET, UNSET, UNSET, 20, 90, 400, "none", None))
            events.append(Event("configure", pool, slot=slot, max_channels=cap, lease=lease))
        else:
            events.append(Event(kind, pool, slot=slot))
    return events
