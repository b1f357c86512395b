"""What a channel adds to the price of its free leaves. `tuning` gives the unit of prices, and the reason for each."""

import math

from stream_ws.scheduling.load import Load
from stream_ws.scheduling.policies.adaptive import tuning
from stream_ws.scheduling.tree import CAPACITY, Channel


class ChannelPrices:
    """This base class prices all channels alike."""

    def of(self, channel: Channel) -> float:
        return 0.0


class ArrivalPrices(ChannelPrices):
    """For an arrival, a channel costs more if it has few clients, or if their windows are unlike the arrival's."""

    def __init__(self, load: Load, window: int, mismatch_price: float) -> None:
        self._mean_load = load.value / load.clients
        # Windows are compared on a scale from 0 to 1, on which all from `SMALL_WINDOW` typical windows up count as 1.
        self._window = min(window * self._mean_load / tuning.SMALL_WINDOW, 1.0)
        self._scale = CAPACITY * self._mean_load / tuning.SMALL_WINDOW
        self._mismatch_price = mismatch_price / (1 + self._window)

    def of(self, channel: Channel) -> float:
        clients = channel.root.count
        their_window = min(clients * self._scale / channel.used, 1.0)
        gap = (self._window - their_window) / (1 + their_window)
        return self._mismatch_price * gap * gap + tuning.SPARSE_PRICE / (1 + 2 * clients * self._mean_load)


class EvacueePrices(ChannelPrices):
    """For a client whose channel is being emptied, a channel costs more if it has few clients."""

    def __init__(self, load: Load, closing: Channel) -> None:
        self._mean_load = load.value / load.clients
        self._closing = closing

    def of(self, channel: Channel) -> float:
        if channel is self._closing:
            return math.inf
        return tuning.SPARSE_PRICE_EVACUEE / (1 + 2 * channel.root.count * self._mean_load)
