"""Whether a pool is growing or draining, judged from the events that it has seen."""

import math
from typing import Final

from stream_ws.scheduling.policies.adaptive import tuning

ARRIVAL: Final = -1.0
WINDOW_CHANGE: Final = 0.0
DEPARTURE: Final = 1.0


class Trend:
    """Two moving averages of the events. Each runs from -1, if all were arrivals, to +1, if all were departures.

    The slow one remembers several events for each client, so it tells how far a pool has grown or drained. The fast one
    remembers only the last few, so it tells at once when a rush of arrivals or departures begins.
    """

    def __init__(self) -> None:
        self.slow = 0.0
        self.fast = 0.0

    def observe(self, event: float, clients: int) -> None:
        self.slow += (event - self.slow) / (tuning.SLOW_MEMORY * (clients + 2))
        self.fast += (event - self.fast) / tuning.FAST_MEMORY

    def factor(self, slow_base: float, fast_base: float) -> float:
        """What to multiply a price by. It is 1 in a steady pool, and nears the product of the bases as one drains."""
        return math.pow(slow_base, self.slow) * math.pow(fast_base, self.fast)
