"""Fixtures. Kafka tests run on a real broker, and are never skipped: without one they fail."""

import os
import uuid

import pytest
from hypothesis import HealthCheck, settings

from stream_ws.local.broker import LocalBroker
from tests.support.brokers import any_broker
from tests.support.deployment import Deployment
from tests.support.java_classes import start_brokers_quickly
from tests.support.release import NoHistory, first_release
from tests.support.tools import TOOLS, command_for

settings.register_profile("quick", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck)
settings.load_profile("quick")

for variable in [name for name in os.environ if name.startswith("STREAM_WS_")]:
    if variable not in ("STREAM_WS_CACHE_DIR", "STREAM_WS_MAVEN_URL"):
        del os.environ[variable]

# The tests start hundreds of short-lived Pythons and dozens of JVMs, so most of their time would go into compiling.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
start_brokers_quickly()


def pytest_collection_modifyitems(items):
    for item in items:
        if {"servers", "own_broker"} & set(item.fixturenames):
            item.add_marker(pytest.mark.kafka)
    # The files with Kafka tests are the slow ones. They go first, so that all test processes finish at about one time.
    slow_files = {item.path for item in items if item.get_closest_marker("kafka")}
    items.sort(key=lambda item: item.path not in slow_files)


def pytest_runtest_setup(item):
    """Skip a test whose tool does not work here. `.ci/run` installs every tool, so there the test fails instead."""
    for marker in item.iter_markers("needs"):
        (tool,) = marker.args
        if not command_for(tool):
            give_up = pytest.fail if os.environ.get("TEST_TOOLS_REQUIRED") else pytest.skip
            give_up(f"needs {TOOLS[tool].purpose}; .ci/run installs one")


@pytest.fixture(scope="session")
def release():
    """The first release. Its `command` and `python` start command lines that run it in place of the present code."""
    try:
        return first_release()
    except NoHistory as reason:
        pytest.skip(str(reason))


@pytest.fixture(scope="session")
def servers():
    """A broker that tests share, each under a prefix of its own. TEST_KAFKA may name one that is running already."""
    if "TEST_KAFKA" in os.environ:
        yield os.environ["TEST_KAFKA"]
    else:
        with any_broker() as servers:
            yield servers


@pytest.fixture
def own_broker(tmp_path):
    """For a test that restarts its broker, or needs it to compact at once."""
    with LocalBroker(data_dir=tmp_path / "kafka", properties={"log.cleaner.backoff.ms": "200"}) as broker:
        yield broker


@pytest.fixture
def deployment(servers, tmp_path):
    with Deployment(servers, f"t{uuid.uuid4().hex[:8]}", tmp_path) as made:
        yield made
