"""The slot length that a command must share with a deployment's workers."""

from collections.abc import Callable

from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import Connection
from stream_ws.kafka.metadata import NotAllowed
from stream_ws.kafka.table_reading import stated_settings
from stream_ws.processing.times import format_duration


def agreed_slot_length(connection: Connection, given: int | None, notify: Callable[[str], None]) -> int | None:
    """The deployment's slot length, or else the one that the user gave. None if nobody has said what it is."""
    try:
        stated = stated_settings(connection)
    except NotAllowed as error:
        if given is None:
            notify(f"the deployment's slot length is not known: {error}")
        return given
    if stated is None:
        return given
    if given not in (None, stated.slot_nanoseconds):
        raise StreamWsError(
            f"the deployment under the prefix {connection.prefix} has slots of "
            f"{format_duration(stated.slot_nanoseconds)}, not {format_duration(given or 0)}: leave out --slot"
        )
    return stated.slot_nanoseconds
