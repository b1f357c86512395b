"""Noticing that a reader gets nothing from a partition that has more records.

A `read_committed` reader stops at the first record of an open transaction. Kafka ends such a transaction when it times
out, unless it *hangs*: its coordinator thinks that it has ended, but the partition never got the marker that says so.
"""

import time

from stream_ws.kafka.retries import warn

STALL_SECONDS = 75  # By default a transaction times out after 60 s, and brokers look for such ones every 10 s.


class StallWatch:
    def __init__(self, topic: str) -> None:
        self._topic = topic
        self._stalls: dict[int, tuple[int, float]] = {}  # For each partition, a position and since when it has stood.

    def note(self, partition: int, position: int, end: int) -> None:
        """Warn if the reader's position has stood before the partition's end for too long."""
        if position >= end:
            self.forget(partition)
            return
        stall = self._stalls.get(partition)
        if stall is None or stall[0] != position:
            self._stalls[partition] = (position, time.monotonic())
        elif time.monotonic() - stall[1] > STALL_SECONDS:
            warn(
                "a partition has more records, but gives none: its leader is down, or a transaction hangs",
                topic=self._topic,
                partition=partition,
                offset=position,
                remedy="if kafka-transactions.sh find-hanging lists any, stop the workers and abort them all",
            )

    def forget(self, partition: int) -> None:
        self._stalls.pop(partition, None)
