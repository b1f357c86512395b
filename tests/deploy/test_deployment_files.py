"""All that can be checked of the container files without running a container."""

import json
import os
import re
import shlex
import subprocess
from importlib.metadata import version

import kubernetes_validate
import pytest
import typer
import yaml

from stream_ws.cli.app import app
from stream_ws.kafka.connection import Connection
from stream_ws.kafka.properties import read_properties
from stream_ws.scheduling.policies import POLICIES
from tests.support.commands import COMMAND, ROOT, needs, stream_ws, wait_for
from tests.support.deployment import WorkerProcess
from tests.support.tools import command_for

SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
DOCKERFILE = (ROOT / "deploy/Dockerfile").read_text()
IMAGE_VARIABLES = dict(re.findall(r"^ENV (STREAM_WS_\w+)=(.*)", DOCKERFILE, re.MULTILINE))
MANIFESTS = {
    document["kind"]: document
    for path in (ROOT / "deploy/kubernetes").iterdir()
    for document in yaml.safe_load_all(path.read_text())
}
POD = MANIFESTS["Deployment"]["spec"]["template"]["spec"]
(CONTAINER,) = POD["containers"]
POD_VARIABLES = {variable["name"]: variable["value"] for variable in CONTAINER["env"]}


@needs("compose")
def test_compose_accepts_the_file():
    listed = subprocess.check_output([*command_for("compose"), "config", "--services"], cwd=ROOT, text=True)
    assert sorted(listed.split()) == sorted(SERVICES)


def test_images_are_pinned_ports_are_on_loopback_and_mounted_files_exist():
    images = [service["image"] for service in SERVICES.values() if "image" in service]
    assert all(re.search(r":v?\d+\.\d+\.\d+", image) for image in [*images, *re.findall(r"FROM (\S+)", DOCKERFILE)])
    for service in SERVICES.values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        assert ("healthcheck" in service) == ("ports" in service)
        assert all((ROOT / mount.split(":")[0]).exists() for mount in service.get("volumes", ()) if mount[0] == ".")
    assert all(
        (ROOT / name).exists() for line in re.findall(r"^COPY (\w.*) ", DOCKERFILE, re.M) for name in line.split()
    )
    assert re.search(r"^USER [1-9]", DOCKERFILE, re.MULTILINE)
    assert CONTAINER["image"] == f"stream-ws:{version('stream-ws')}"


def test_every_service_comes_back_after_a_crash():
    assert {service.get("restart") for service in SERVICES.values()} == {"unless-stopped"}


def test_grafanas_own_provisioning_folders_stay_visible():
    mounts = [mount.split(":")[1] for mount in SERVICES["grafana"]["volumes"]]
    ours = [f"/etc/grafana/provisioning/{folder.name}" for folder in (ROOT / "grafana/provisioning").iterdir()]
    assert sorted(mount for mount in mounts if "provisioning" in mount) == sorted(ours)


def test_each_way_to_scrape_the_pods_gives_a_label_that_the_worker_down_alert_expects():
    service, alerts = MANIFESTS["Service"], (ROOT / "deploy/prometheus/alerts.yml").read_text()
    monitor = yaml.safe_load((ROOT / "deploy/prometheus-operator/service-monitor.yml").read_text())["spec"]
    assert monitor["selector"]["matchLabels"].items() <= service["metadata"]["labels"].items()
    assert monitor["endpoints"][0]["port"] == service["spec"]["ports"][0]["name"]
    assert f'up{{job="{service["metadata"]["labels"][monitor["jobLabel"]]}"}}' in alerts
    pod_labels = MANIFESTS["Deployment"]["spec"]["template"]["metadata"]["labels"]
    assert f'up{{app_kubernetes_io_name="{pod_labels["app.kubernetes.io/name"]}"}}' in alerts


def test_grafana_opens_on_the_scheduling_dashboard():
    home = SERVICES["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    provider = yaml.safe_load((ROOT / "grafana/provisioning/dashboards/stream-ws.yml").read_text())["providers"][0]
    directory, _, name = home.rpartition("/")
    assert f"./grafana/dashboards:{directory}:ro" in SERVICES["grafana"]["volumes"]
    assert provider["options"]["path"] == directory
    assert json.loads((ROOT / "grafana/dashboards" / name).read_text())["uid"] == "stream-ws-scheduling"


@pytest.mark.parametrize("kind", MANIFESTS)
def test_a_manifest_fits_its_schema(kind):
    assert kubernetes_validate.validate(MANIFESTS[kind], "1.33", strict=True)


def test_every_variable_is_one_that_run_reads():
    known = {parameter.envvar for parameter in typer.main.get_command(app).commands["run"].params}
    assert {*IMAGE_VARIABLES, *POD_VARIABLES, *SERVICES["stream-ws"]["environment"]} <= known


def test_the_secret_holds_properties_that_a_client_accepts(tmp_path):
    (mount,), (volume,) = CONTAINER["volumeMounts"], POD["volumes"]
    assert volume["secret"]["secretName"] == MANIFESTS["Secret"]["metadata"]["name"]
    name = POD_VARIABLES["STREAM_WS_KAFKA_CONFIG"].removeprefix(f"{mount['mountPath']}/")
    (tmp_path / name).write_text(MANIFESTS["Secret"]["stringData"][name])
    assert Connection("", config=read_properties(tmp_path / name, ())).admin is not None


def start(deployment, tmp_path, arguments, variables):
    """With a container's arguments and variables, but on the test's broker and on loopback."""
    ours = [*deployment.flags, "--metrics-host", "127.0.0.1", "--metrics-port", "0"]
    assignments = [f"{name}={value}" for name, value in {**IMAGE_VARIABLES, **variables}.items()]
    deployment.workers.append(WorkerProcess(["env", *assignments, *COMMAND, *arguments, *ours], tmp_path / "log"))
    return deployment.workers[-1].ready()


def test_the_pods_command_runs_and_answers_its_probes(deployment, tmp_path):
    worker = start(deployment, tmp_path, CONTAINER["args"], {**POD_VARIABLES, "STREAM_WS_KAFKA_CONFIG": os.devnull})
    for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
        assert worker.get(CONTAINER[probe]["httpGet"]["path"])[0] == 200


def test_the_compose_commands_feed_one_pool_per_policy(deployment, tmp_path):
    worker = start(deployment, tmp_path, SERVICES["stream-ws"]["command"], SERVICES["stream-ws"]["environment"])
    source, sink = (shlex.split(part)[1:] for part in SERVICES["feed"]["command"][0].split("|"))
    with (
        subprocess.Popen([*COMMAND, *source], stdout=subprocess.PIPE) as generator,
        subprocess.Popen([*COMMAND, *sink, *deployment.flags], stdin=generator.stdout) as sender,
    ):
        try:
            wait_for(lambda: all(worker.metric("clients", pool=name, policy=name) for name in POLICIES), "the feed")
        finally:
            generator.kill()
            sender.kill()
    assert "adaptive" in stream_ws("show", *deployment.flags).stdout
