"""A partition's checkpoint in the Faust engine, which also says which decisions a crash may make it repeat."""

from hashlib import sha256

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from stream_ws.errors import StreamWsError
from stream_ws.processing.checkpoint import Fingerprint, TopicIds
from stream_ws.processing.fixed_settings import FixedSettings
from stream_ws.processing.settings import Settings
from stream_ws.processing.versions import decode_stored
from stream_ws.scheduling.rows import FORMAT_VERSION

_FIRST_RELEASE_SETTINGS = ("policy", "pool_policies", "slot_length", "clock", "lead", "limits")


class Progress(Struct, frozen=True, omit_defaults=True):
    """Other programs read this as a `Checkpoint`, whose fields it shares."""

    version: int
    ground: FixedSettings
    offset: int  # Every event before this offset is in the table.
    begun: int  # Decisions on the events from `offset` up to here may be out, and must be repeated as they were.
    settings: str  # This is a digest of the settings under which those decisions were made.
    topic_ids: TopicIds | None = None
    last_event: Fingerprint | None = None

    @property
    def within_a_batch(self) -> bool:
        return self.begun > self.offset

    @classmethod
    def start(cls, stored: bytes | None, first: int, fixed: FixedSettings, settings: Settings) -> "Progress":
        """Go on from the `stored` checkpoint under these settings, or without one begin at the offset `first`."""
        digest = settings_digest(settings)
        if stored is None:
            return cls(FORMAT_VERSION, fixed, first, first, digest)
        progress = decode_stored(_decode, stored)
        if progress.begun > 0:
            fixed.check(progress.ground)
        if progress.within_a_batch and progress.settings != digest:
            raise StreamWsError(
                "the last worker stopped within a batch, whose decisions must be repeated as they were: "
                "run with its policy, cap, lease, lead and limits until the lag is gone, stop cleanly, and change "
                "them then"
            )
        return replace(progress, ground=fixed, settings=digest)


_decode = msgspec.json.Decoder(Progress).decode


def settings_digest(settings: Settings) -> str:
    """Newer settings count only where they are in use, so that a batch that the first release began can be repeated."""
    values = msgspec.to_builtins(settings, order="deterministic")
    defaults = msgspec.to_builtins(Settings())
    in_use = {
        name: value for name, value in values.items() if name in _FIRST_RELEASE_SETTINGS or value != defaults[name]
    }
    return sha256(msgspec.json.encode(in_use)).hexdigest()
