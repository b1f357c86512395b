"""What a channel costs to join or to open, and what closing one is worth. `tuning` gives the reason for each term."""

import math

from stream_ws.scheduling.forest import Forest
from stream_ws.scheduling.load import Load
from stream_ws.scheduling.policies.adaptive import tuning
from stream_ws.scheduling.policies.adaptive.trend import Trend
from stream_ws.scheduling.tree import CAPACITY, Channel


class ChannelPrices:
    """What a channel adds to the price of its free leaves. This base class prices all channels alike."""

    def of(self, channel: Channel) -> float:
        return 0.0


class ArrivalPrices(ChannelPrices):
    """For an arrival, a channel costs more if it has few clients, or if their windows are unlike the arrival's."""

    def __init__(self, load: Load, trend: Trend, window: int, reallocation_cost: float) -> None:
        self._mean_load = load.value / load.clients
        # Windows are compared on a scale from 0 to 1, on which all from `SMALL_WINDOW` typical windows up count as 1.
        self._window = min(window * self._mean_load / tuning.SMALL_WINDOW, 1.0)
        self._scale = CAPACITY * self._mean_load / tuning.SMALL_WINDOW
        mismatch = tuning.MISMATCH_PRICE * reallocation_cost / math.sqrt(_parts(load))
        mismatch *= trend.factor(tuning.MISMATCH_SLOW, tuning.MISMATCH_FAST)
        mismatch *= math.pow(_client_size(load), tuning.MISMATCH_SIZE_POWER)
        self._mismatch_price = mismatch / (1 + 2 * self._window)
        self._sparse_price = (
            tuning.SPARSE_PRICE * min(reallocation_cost, 1.0) * math.pow(tuning.SPARSE_FAST, trend.fast)
        )

    def of(self, channel: Channel) -> float:
        clients = channel.root.count
        their_window = min(clients * self._scale / channel.used, 1.0)
        gap = (self._window - their_window) / (1 + 2 * their_window)
        mismatch = self._mismatch_price * gap * gap
        if gap > 0:
            mismatch *= tuning.MISMATCH_OF_SMALLER
        return mismatch + self._sparse_price / (1 + tuning.SPARSE_DECAY * clients * self._mean_load)


class EvacueePrices(ChannelPrices):
    """For a client whose channel is being emptied, a channel costs more if it has few clients."""

    def __init__(self, load: Load, closing: Channel, reallocation_cost: float) -> None:
        self._mean_load = load.value / load.clients
        self._closing = closing
        self._sparse_price = tuning.SPARSE_PRICE_EVACUEE * min(reallocation_cost, 1.0)

    def of(self, channel: Channel) -> float:
        if channel is self._closing:
            return math.inf
        return self._sparse_price / (1 + tuning.SPARSE_DECAY * channel.root.count * self._mean_load)


def opening_price(forest: Forest, load: Load, trend: Trend, window: int) -> float:
    """What a new channel adds to the price of its root, for a client with this window."""
    idle = tuning.OPEN_IDLE + _idle_channels(forest) / _parts(load)
    price = tuning.OPEN_PRICE * idle * idle / math.pow(_load_of_part(load), tuning.OPEN_DILUTION)
    price *= trend.factor(tuning.OPEN_SLOW, tuning.OPEN_FAST)
    price *= math.pow(window * load.value / load.clients, tuning.OPEN_WINDOW_POWER)
    return price * math.pow(_client_size(load), tuning.OPEN_SIZE_POWER)


def closing_worth(forest: Forest, load: Load, trend: Trend) -> float:
    """How many moves at a cost of 1 it is worth to have one channel fewer."""
    surplus = (_idle_channels(forest) - tuning.CLOSE_IDLE) / _parts(load)
    if surplus <= 0 or len(forest.channels) <= load.ceiling():
        return 0.0
    worth = tuning.CLOSE_WORTH * surplus / math.pow(_load_of_part(load), tuning.CLOSE_DILUTION)
    worth *= trend.factor(tuning.CLOSE_SLOW, tuning.CLOSE_FAST)
    worth *= math.pow(_client_size(load), tuning.CLOSE_SIZE_POWER)
    return worth * load.clients / load.value


def _idle_channels(forest: Forest) -> float:
    """The capacity of all the free leaves, counted in channels."""
    return len(forest.channels) - float(forest.used) / CAPACITY


def _parts(load: Load) -> float:
    """A very large pool is priced as if it were this many smaller ones, so that its prices stop changing with size."""
    return max(load.value / tuning.LARGE_LOAD, 1.0)


def _load_of_part(load: Load) -> float:
    return min(max(load.value, 1.0), tuning.LARGE_LOAD)


def _client_size(load: Load) -> float:
    """How large the pool's clients are on average. It is 1 if `USUAL_CLIENTS` of them fill a channel."""
    size = tuning.USUAL_CLIENTS * load.value / load.clients
    return min(max(size, tuning.SMALLEST_SIZE), tuning.LARGEST_SIZE)
