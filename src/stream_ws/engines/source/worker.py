"""A worker with a relay beside it."""

from stream_ws.engines.source.backlog import Backlog
from stream_ws.engines.source.relay import Relay
from stream_ws.engines.source.topic import SourceTopic
from stream_ws.engines.together import Together
from stream_ws.engines.transactional.worker import Worker
from stream_ws.kafka.topics import TopicPlan
from stream_ws.monitoring.status import Status
from stream_ws.processing.mapping.rules import Rules
from stream_ws.processing.settings import Settings


def worker_with_relay(
    source: SourceTopic, rules: Rules, settings: Settings, status: Status, plan: TopicPlan, batch_size: int | None
) -> Together:
    backlog = Backlog(source)
    worker = Worker(source.connection, settings, status, plan, batch_size, heard_until=backlog.translated_until)
    return Together(worker, Relay(source, rules, status, plan))
