"""The settings on which stored state rests. A deployment cannot change them and keep its state."""

from msgspec import Struct

from stream_ws.errors import StreamWsError
from stream_ws.processing.settings import Clock, Settings
from stream_ws.processing.times import format_duration

START_AFRESH = "start a new deployment under another --prefix and send the active clients again"


class FixedSettings(Struct, frozen=True):
    partitions: int
    allocation_partitions: int  # in use: more may have been added, but followers would not find their pools there
    slot_nanoseconds: int
    clock: Clock

    @classmethod
    def of(cls, settings: Settings, partitions: int, allocation_partitions: int) -> "FixedSettings":
        return cls(partitions, allocation_partitions, settings.slot_length, settings.clock)

    def check(self, stored: "FixedSettings") -> None:
        if stored.partitions != self.partitions:
            raise StreamWsError(
                f"the table was written for {stored.partitions} partitions and the events topic now has "
                f"{self.partitions}, which moves pools away from their rows: {START_AFRESH}"
            )
        if stored.allocation_partitions != self.allocation_partitions:
            raise StreamWsError(f"the allocations topic had {stored.allocation_partitions} partitions: {START_AFRESH}")
        for flag, then, now in (
            ("--slot", format_duration(stored.slot_nanoseconds), format_duration(self.slot_nanoseconds)),
            ("--clock", stored.clock, self.clock),
        ):
            if then != now:
                raise StreamWsError(
                    f"the table was written with {flag} {then}, not {now}: run with {flag} {then}, or {START_AFRESH}"
                )
