"""The options of `run` for somebody else's topic."""

from dataclasses import dataclass, fields
from typing import Annotated

from stream_ws.cli.reading_options import RecordOptions, record_option


@dataclass
class SourceOptions(RecordOptions):
    source_topic: Annotated[
        str | None, record_option("--source-topic", "Also schedule the records of this topic.", metavar="TOPIC")
    ] = None

    def without_effect(self) -> list[str]:
        """The flags that were given though there is no source topic to which they could apply."""
        if self.source_topic:
            return []
        given = [field.name for field in fields(self) if getattr(self, field.name) and field.name != "key_format"]
        return ["--" + name.replace("_", "-") for name in given]
