"""The public name of the Faust engine's entry point. The engine itself is in `stream_ws.engines.faust`."""

from stream_ws.engines.faust import mount

__all__ = ["mount"]
