"""JSON Schemas of the wire types, for clients in other languages. `python -m stream_ws.client.schemas DIRECTORY`."""

import json
import sys
from pathlib import Path

import msgspec

from stream_ws.processing.checkpoint import Checkpoint
from stream_ws.processing.events import WireEvent
from stream_ws.scheduling.decisions import Decision
from stream_ws.scheduling.rows import Header, Row

WIRE_TYPES = {"event": WireEvent, "decision": Decision, "row": Row, "header": Header, "checkpoint": Checkpoint}

# What a type alone cannot say.
_CONDITIONS = {
    "event": {"if": {"properties": {"type": {"enum": ["arrival", "departure"]}}}, "then": {"required": ["client"]}}
}


def schemas() -> dict[str, str]:
    """The text of each, by file name."""
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return {
        f"{name}.json": json.dumps(dialect | msgspec.json.schema(kind) | _CONDITIONS.get(name, {}), indent=2) + "\n"
        for name, kind in WIRE_TYPES.items()
    }


if __name__ == "__main__":
    for filename, text in schemas().items():
        Path(sys.argv[1], filename).write_text(text)
