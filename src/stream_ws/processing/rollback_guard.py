"""The record that stops the first release's worker from opening a pool that it would damage.

That release knows nothing of caps, leases, stays or closed pools, and ignores fields that it does not know. Its worker
must refuse such a pool, and yet its followers and `show` must keep working, which rules out a higher `version`.

The guard is a row of a pool that has no header. Readers skip it, but a worker refuses the table and prints that pool's
name, so the name is the message. Each real pool has a guard of its own, which is deleted once it is not needed.
"""

from typing import Final

from stream_ws.processing.events import encode
from stream_ws.scheduling.decisions import Allocation
from stream_ws.scheduling.rows import FORMAT_VERSION, Row

GUARD_KEY_LENGTH: Final = 3  # No other key has three parts.
_MESSAGE: Final = "NEWER FORMAT: upgrade stream-ws, do not start afresh"


def guard_record(pool: str, is_needed: bool) -> tuple[bytes, bytes | None]:
    key = encode((_MESSAGE, pool, "guard"))
    if not is_needed:
        return key, None
    decision = Allocation(_MESSAGE, 0, 0, pool, 1, 0, None, 1, 0, 0, None)
    return key, encode(Row(FORMAT_VERSION, decision, 0))
