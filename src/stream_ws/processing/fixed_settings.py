"""The settings on which stored state rests. A deployment cannot change them and keep its state."""

from msgspec import Struct

from stream_ws.errors import StreamWsError
from stream_ws.processing.settings import Clock, Settings
from stream_ws.processing.times import format_duration

START_AFRESH = (
    "start a new deployment under another --prefix, and send it the active clients that `stream-ws export` writes "
    "(see docs/recovery.md)"
)


class FixedSettings(Struct, frozen=True):
    partitions: int
    # Decisions go to this many partitions. Any that are added later stay unused, since followers would not look there.
    allocation_partitions: int
    slot_nanoseconds: int
    clock: Clock

    @classmethod
    def of(cls, settings: Settings, partitions: int, allocation_partitions: int) -> "FixedSettings":
        return cls(partitions, allocation_partitions, settings.slot_length, settings.clock)

    @property
    def flags(self) -> str:
        """The options of `stream-ws run` that give these settings."""
        return f"--slot {format_duration(self.slot_nanoseconds)} --clock {self.clock}"

    def check(self, stored: "FixedSettings") -> None:
        """Raise a `StreamWsError` unless the table was written with these settings."""
        if stored.partitions != self.partitions:
            raise StreamWsError(
                f"the table was written for {stored.partitions} partitions and the events topic now has "
                f"{self.partitions}, which moves pools away from their rows: {START_AFRESH}"
            )
        if stored.allocation_partitions != self.allocation_partitions:
            raise StreamWsError(
                f"the allocations topic had {stored.allocation_partitions} partitions and now has "
                f"{self.allocation_partitions}, so followers would not find their pools: "
                f"give it {stored.allocation_partitions} again, or {START_AFRESH}"
            )
        _check_flag("--slot", format_duration(stored.slot_nanoseconds), format_duration(self.slot_nanoseconds))
        _check_flag("--clock", stored.clock, self.clock)


def _check_flag(flag: str, stored: str, given: str) -> None:
    if stored != given:
        raise StreamWsError(
            f"the table was written with {flag} {stored}, not {given}: run with {flag} {stored}, or {START_AFRESH}"
        )
