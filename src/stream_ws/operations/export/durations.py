"""Events that state durations and times in place of slots, for a deployment whose slots have another length."""

from datetime import UTC, datetime, timedelta

from stream_ws.errors import StreamWsError
from stream_ws.processing.events import Event, WireEvent
from stream_ws.processing.times import format_duration

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def in_durations(event: Event, slot_length: int) -> WireEvent:
    return WireEvent(
        type=event.type,
        pool=event.pool,
        client=event.client or None,
        window=format_duration(event.window * slot_length) if event.window else None,
        time=None if event.slot is None else _start_of(event.slot, slot_length),
        stay=event.stay,
        lease=format_duration(event.lease * slot_length) if isinstance(event.lease, int) else event.lease,
        max_channels=event.max_channels,
        policy=event.policy,
    )


def _start_of(slot: int, slot_length: int) -> str:
    try:
        return (_EPOCH + timedelta(microseconds=slot * slot_length // 1000)).isoformat()
    except OverflowError:
        raise StreamWsError(f"slot {slot} is past the year 9999, so it has no time: leave out --durations") from None
