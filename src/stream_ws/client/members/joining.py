"""`join`, the way into a pool for a Python program."""

from collections.abc import Callable, Mapping

from stream_ws.client.live.requests import Announcement, Length
from stream_ws.client.members import asynchronous, blocking
from stream_ws.client.members.base import Terms
from stream_ws.client.members.membership import Notice
from stream_ws.client.members.pool_link import Address
from stream_ws.kafka.connection import DEFAULT_PREFIX, DEFAULT_SERVERS
from stream_ws.scheduling.limits import check_name
from stream_ws.scheduling.pool import DEFAULT_POOL

DEFAULT_TIMEOUT = 30.0  # This outlasts the pause after a worker has crashed.


class Joining:
    """A context manager for `with` and for `async with`. It joins on the way in and departs on the way out."""

    def __init__(self, terms: Terms) -> None:
        self._blocking = blocking.joined(terms)
        self._asynchronous = asynchronous.joined(terms)

    def __enter__(self) -> blocking.Member:
        return self._blocking.__enter__()

    def __exit__(self, *_: object) -> None:
        self._blocking.__exit__(None, None, None)

    async def __aenter__(self) -> asynchronous.AsyncMember:
        return await self._asynchronous.__aenter__()

    async def __aexit__(self, *_: object) -> None:
        await self._asynchronous.__aexit__(None, None, None)


def join(
    client: str,
    window: Length,
    pool: str = DEFAULT_POOL,
    *,
    bootstrap_servers: str = DEFAULT_SERVERS,
    prefix: str = DEFAULT_PREFIX,
    config: Mapping[str, str] | None = None,
    lease: Length | None = None,
    stay: str | int | None = None,
    slot: str | None = None,
    timeout: float = DEFAULT_TIMEOUT,
    on_notice: Callable[[Notice], object] | None = None,
) -> Joining:
    """Be `client` in `pool` for the length of a `with` or `async with` block, with a turn in every `window`.

        with join("meter-7", window="30s", pool="north") as member:
            for turn in member:
                radio.send(reading(), channel=turn.channel)

    Entering waits for the client's placement. It raises `NoRoom` if the pool is full, another `Refusal` for any other
    refusal, and `NoAnswer` after `timeout` seconds. The lease is renewed in the background.

    `window` and `lease` are slots or durations. `lease` replaces the pool's own, if the pool has one. `stay` names this
    visit, and is random by default. `config` holds librdkafka properties, and `slot` is as for `Follower`.
    `on_notice` is called during iteration with each `Missed`, `Expired`, `Lapsed`, `Late` or `Gap`. Without it, they
    are logged as warnings.
    """
    check_name("pool", pool)
    check_name("client", client)
    address = Address(pool, bootstrap_servers, prefix, tuple(sorted((config or {}).items())), slot)
    arrival = Announcement("arrival", pool, client, window, lease, stay)
    return Joining(Terms(address, arrival, timeout, on_notice))
