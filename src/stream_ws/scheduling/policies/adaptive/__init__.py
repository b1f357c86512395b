"""`adaptive`: periods close under their windows, and moves only where they pay.

`ladder` says which periods exist and what a leaf wastes, `search` picks the cheapest leaf, `retiming` makes one where
none is free, `policy` decides when to open and close channels, and `repack` guarantees `channels <= ceil(2H) + 1`.
Every constant that was tuned is in `tuning`.
"""

from stream_ws.scheduling.policies.adaptive.policy import Adaptive

__all__ = ["Adaptive"]
