"""Fixtures. Kafka tests run on a real broker, and are never skipped: without one they fail."""

import os
import uuid

import pytest
from hypothesis import HealthCheck, settings

from stream_ws.local.broker import LocalBroker
from tests.support.deployment import Deployment

settings.register_profile("quick", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck)
settings.load_profile("quick")

for variable in [name for name in os.environ if name.startswith("STREAM_WS_")]:
    if variable not in ("STREAM_WS_CACHE_DIR", "STREAM_WS_MAVEN_URL"):
        del os.environ[variable]


def pytest_collection_modifyitems(items):
    for item in items:
        if {"servers", "own_broker"} & set(item.fixturenames):
            item.add_marker(pytest.mark.kafka)


def docker_answers():
    import docker

    try:
        return docker.from_env(timeout=3).ping()
    except (docker.errors.DockerException, OSError):
        return False


@pytest.fixture(scope="session")
def servers():
    """A broker that tests share, each under a prefix of its own. TEST_KAFKA may name one that is running already."""
    if "TEST_KAFKA" in os.environ:
        yield os.environ["TEST_KAFKA"]
    elif docker_answers():
        from testcontainers.community.kafka import KafkaContainer

        container = KafkaContainer().with_kraft().with_env("KAFKA_AUTO_CREATE_TOPICS_ENABLE", "false")
        for setting in ("REPLICATION_FACTOR", "MIN_ISR"):
            container.with_env(f"KAFKA_TRANSACTION_STATE_LOG_{setting}", "1")
        with container:
            yield container.get_bootstrap_server()
    else:
        with LocalBroker() as broker:
            yield broker.servers


@pytest.fixture
def own_broker(tmp_path):
    """For a test that restarts its broker, or needs it to compact at once."""
    with LocalBroker(data_dir=tmp_path / "kafka", properties={"log.cleaner.backoff.ms": "200"}) as broker:
        yield broker


@pytest.fixture
def deployment(servers, tmp_path):
    with Deployment(servers, f"t{uuid.uuid4().hex[:8]}", tmp_path) as made:
        yield made
