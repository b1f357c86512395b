"""`stream-ws send`."""

from collections.abc import Iterable, Iterator
from typing import Annotated, TypeVar

from stream_ws.cli.declaring import option
from stream_ws.cli.kafka_options import KafkaOptions, TopicOptions
from stream_ws.cli.options import DEFAULT_SLOT, LimitOptions, Log, slot_length
from stream_ws.cli.reading_options import DeploymentSlot, FileOptions
from stream_ws.cli.terminal import Refusals, counted, meter, note
from stream_ws.errors import StreamWsError
from stream_ws.kafka import sending
from stream_ws.kafka.slot_length import agreed_slot_length
from stream_ws.recordings.entries import BadRow
from stream_ws.recordings.pool_clocks import with_times
from stream_ws.recordings.reading import read_as_written

Item = TypeVar("Item")


def send(
    log: Log,
    reading: FileOptions,
    kafka: KafkaOptions,
    topics: TopicOptions,
    limits: LimitOptions,
    speed: Annotated[
        float, option("--speed", "1 is real time and 60 a minute a second; 0 is as fast as Kafka takes them.")
    ] = 0,
    slot: DeploymentSlot = None,
) -> None:
    """Send a log to the events topic. Durations and times go as they are written, for the worker to convert."""
    if not speed >= 0:
        raise StreamWsError(f"--speed must be 0 or more, not {speed:g}")
    connection = kafka.connection()
    agreed = agreed_slot_length(connection, slot_length(slot) if slot else None, note)
    options = reading.log_options_for(agreed or slot_length(DEFAULT_SLOT), slot_is_known=agreed is not None)
    refusals = Refusals(log)
    with meter("sending") as progress:
        accepted = _without_bad_rows(read_as_written(log, options), refusals)
        timed = with_times(accepted, limits.limits(), options.slot_length)
        events = sending.in_their_slots(timed, options.slot_length, speed) if speed else (wire for wire, _ in timed)
        sent = sending.send(connection, progress.track(events, every=1 if speed else 1000), topics.plan())
    note(f"sent {counted(sent, 'event')} to {connection.topics.events}")
    refusals.exit_if_any()


def _without_bad_rows(rows: Iterable[Item | BadRow], refusals: Refusals) -> Iterator[Item]:
    for row in rows:
        if isinstance(row, BadRow):
            refusals(row)
        else:
            yield row
