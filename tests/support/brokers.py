"""Where the tests' shared broker comes from: a container if Docker can run one, and otherwise the local broker."""

import warnings
from contextlib import ExitStack, contextmanager, suppress

import psutil

from stream_ws.local.broker import LocalBroker

# This image holds Apache Kafka 3.6, the oldest that stream-ws supports. The local broker covers the newest.
KAFKA_IMAGE = "confluentinc/cp-kafka:7.6.1"
_START_SECONDS = 180


@contextmanager
def any_broker():
    """Yields the bootstrap servers."""
    with ExitStack() as stack:
        servers = _start_container(stack) if _docker_answers() else None
        yield servers or stack.enter_context(LocalBroker()).servers


@contextmanager
def frozen(broker):
    """A local broker that keeps its connections open, and answers nothing."""
    (java,) = psutil.Process(broker._process.pid).children()
    java.suspend()
    try:
        yield
    finally:
        java.resume()


def _docker_answers():
    import docker

    try:
        return docker.from_env(timeout=3).ping()
    except (docker.errors.DockerException, OSError):
        return False


def _start_container(stack):
    """Returns the bootstrap servers, or None if the daemon that answered cannot pull or run the image."""
    from testcontainers.community.kafka import KafkaContainer

    try:
        container = KafkaContainer(KAFKA_IMAGE).with_kraft()
        container.with_env("KAFKA_AUTO_CREATE_TOPICS_ENABLE", "false")
        container.with_env("KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR", "1")
        container.with_env("KAFKA_TRANSACTION_STATE_LOG_MIN_ISR", "1")
        stack.callback(_remove, container)
        container.start(timeout=_START_SECONDS)
        return container.get_bootstrap_server()
    except Exception as error:
        warnings.warn(f"Docker cannot run {KAFKA_IMAGE}, so the tests use the local broker: {error}", stacklevel=1)
        return None


def _remove(container):
    with suppress(Exception):  # A container that never started has nothing to remove.
        container.stop()
