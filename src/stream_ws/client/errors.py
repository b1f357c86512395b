"""What can go wrong for a client that joins a pool, besides a plain `Refusal` or `StreamWsError`."""

from stream_ws.errors import StreamWsError
from stream_ws.scheduling.refusals import NO_ROOM, Refusal


class NoRoom(Refusal):
    """The pool's cap on channels leaves no room for the client, or for its tighter window. The code is "no-room"."""

    def __init__(self, message: str) -> None:
        super().__init__(message, NO_ROOM)


class NoAnswer(StreamWsError, TimeoutError):
    """No worker has answered in time. The event may still be served later."""


class Dismissed(StreamWsError):
    """The client's stay was ended by someone else.

    `reason` is "closed" if the pool was closed, "removed" if another program sent the client's departure, and
    "replaced" if another program joined under the same name. It is "left" for a member that is used after leaving.
    """

    def __init__(self, message: str, reason: str = "removed") -> None:
        super().__init__(message)
        self.reason = reason
