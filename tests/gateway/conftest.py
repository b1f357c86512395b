import pytest

from tests.support.gateways import WALL, GatewayProcess, running_deployment


@pytest.fixture(scope="module")
def shared(servers, tmp_path_factory):
    """A deployment on the wall clock. Each test uses pools of its own."""
    with running_deployment(servers, tmp_path_factory.mktemp("deployment"), *WALL) as deployment:
        yield deployment


@pytest.fixture(scope="module")
def gateway(shared, tmp_path_factory):
    with GatewayProcess(shared, tmp_path_factory.mktemp("gateway")) as process:
        yield process.ready()
