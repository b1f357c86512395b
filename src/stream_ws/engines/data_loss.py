"""The errors with which an engine stops when Kafka has lost data."""

from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import Connection
from stream_ws.processing.fixed_settings import START_AFRESH


def events_gone(connection: Connection, partition: int) -> StreamWsError:
    return StreamWsError(
        f"events in {connection.topics.events} partition {partition} expired or were deleted before they were "
        f"scheduled, so the table is out of date: {START_AFRESH}"
    )
