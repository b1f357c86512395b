"""`stream-ws send`."""

from collections.abc import Iterator
from typing import Annotated

from stream_ws.cli.declaring import option
from stream_ws.cli.kafka_options import KafkaOptions, TopicOptions
from stream_ws.cli.options import LimitOptions, Log
from stream_ws.cli.reading_options import ReadingOptions
from stream_ws.cli.terminal import Refusals, counted, meter, note
from stream_ws.errors import StreamWsError
from stream_ws.kafka import sending
from stream_ws.processing.events import Event
from stream_ws.recordings.reading import read_log


def send(
    log: Log,
    reading: ReadingOptions,
    kafka: KafkaOptions,
    topics: TopicOptions,
    limits: LimitOptions,
    speed: Annotated[
        float, option("--speed", "1 is real time and 60 a minute a second; 0 is as fast as Kafka takes them.")
    ] = 0,
) -> None:
    """Send a log to the events topic."""
    if not speed >= 0:
        raise StreamWsError(f"--speed must be 0 or more, not {speed:g}")
    options, connection, refusals = reading.log_options(), kafka.connection(), Refusals(log)
    with meter("sending") as progress:
        events: Iterator[Event] = (entry.event for entry in refusals.sift(read_log(log, options)))
        events = sending.with_slots(events, limits.limits(), options.slot_length)
        if speed:
            events = sending.paced(events, options.slot_length, speed)
        sent = sending.send(connection, progress.track(events, every=1 if speed else 1000), topics.plan())
    note(f"sent {counted(sent, 'event')} to {connection.topics.events}")
    refusals.exit_if_any()
