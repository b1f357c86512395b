"""The error of a schema registry that does not answer. It has a module of its own, which imports without the extra."""

from stream_ws.errors import StreamWsError


class RegistryUnavailable(StreamWsError):
    """The record may well be good, so it must be tried again and not be refused."""
