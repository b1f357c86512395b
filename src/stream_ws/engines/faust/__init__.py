"""The same processor as a Faust agent, with its state in a Faust Table. Needs the `[faust]` extra."""

from stream_ws.errors import needs_extra

with needs_extra("faust"):
    from stream_ws.engines.faust.agent import mount

__all__ = ["mount"]
