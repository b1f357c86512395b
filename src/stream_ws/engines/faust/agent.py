"""Adding the scheduler to a Faust app, if the app's settings allow it to keep its promises."""

from collections.abc import Mapping

import faust
from faust.types import ProcessingGuarantee

from stream_ws.engines.faust.scheduler import Scheduler
from stream_ws.errors import StreamWsError
from stream_ws.kafka.connection import DEFAULT_PREFIX, Connection
from stream_ws.kafka.topics import TopicPlan
from stream_ws.monitoring.status import Status
from stream_ws.processing.settings import Clock, Settings


def mount(
    app: faust.App,
    settings: Settings | None = None,
    *,
    prefix: str = DEFAULT_PREFIX,
    config: Mapping[str, str] | None = None,
    plan: TopicPlan = TopicPlan(),  # noqa: B008
    status: Status | None = None,
) -> "Scheduler":
    """Add the scheduler to an app, as one agent and one table.

    It reaches the app's brokers at once, to create and check the topics. `config` holds librdkafka properties for our
    own clients, such as the app's TLS and SASL settings.
    """
    settings = settings or Settings()
    if settings.clock == Clock.WALL:
        raise StreamWsError(
            "the Faust engine cannot use the wall clock, because after a crash it must repeat the very same "
            "decisions: use --clock event, or --engine kafka"
        )
    if ProcessingGuarantee(app.conf.processing_guarantee) is ProcessingGuarantee.EXACTLY_ONCE:
        raise StreamWsError("mount the scheduler in an at_least_once app: Faust's exactly_once can lose table updates")
    if not app.conf.stream_wait_empty:
        raise StreamWsError("the app needs stream_wait_empty, so that no batch outlives a rebalance")
    servers = ",".join(f"{url.host}:{url.port or 9092}" for url in app.conf.broker)
    return Scheduler(app, Connection(servers, prefix, config), settings, plan, status or Status())
