"""What the routes of one gateway share."""

import math

from starlette.requests import Request

from stream_ws.gateway.quota import Quota
from stream_ws.gateway.settings import GatewaySettings
from stream_ws.gateway.streams import Streams
from stream_ws.gateway.upstream import Upstream
from stream_ws.kafka.connection import Connection


class Context:
    def __init__(self, connection: Connection, settings: GatewaySettings) -> None:
        self.settings = settings
        self.page_seen_at = -math.inf  # This is the monotonic time of the live page's latest request.
        self.streams = Streams()
        self.upstream = Upstream(connection, settings.slot, self.streams.hear)
        self.waiting_quota = Quota(settings.max_waiting, "waiting requests", "--max-waiting")
        self.stream_quota = Quota(settings.max_streams, "open streams", "--max-streams")


def context_of(request: Request) -> Context:
    context: Context = request.app.state.context
    return context
