"""The compiled scheduler against the interpreted one. `make test-compiled` also runs the scheduler's tests on it."""

import json
import os
import subprocess
import sys
from importlib.metadata import version

import pytest

from tests.support.commands import COMMAND, ROOT, needs
from tests.support.real_histories import real_history
from tests.support.wheels import compiled_copy

pytestmark = [needs("cc"), pytest.mark.timeout(900)]
SOURCE = ROOT / "src"


def output_of(command, package_directory):
    variables = os.environ | {"PYTHONPATH": str(package_directory)}
    return subprocess.check_output(command, cwd=ROOT, env=variables, text=True)


def results_of(script, package_directory):
    return json.loads(output_of([sys.executable, "-m", f"tests.wheel_build.{script}"], package_directory))


def test_the_version_says_which_scheduler_runs():
    number = version("stream-ws")
    assert output_of([*COMMAND, "--version"], compiled_copy()) == f"{number} (compiled)\n"
    assert output_of([*COMMAND, "--version"], SOURCE) == f"{number} (interpreted)\n"


def test_the_first_line_of_a_workers_log_says_which_scheduler_runs(deployment):
    for directory, build in ((compiled_copy(), "compiled"), (SOURCE, "interpreted")):
        worker = deployment.worker(command=["env", f"PYTHONPATH={directory}", *COMMAND]).ready()
        assert json.loads(worker.output().splitlines()[0])["scheduler"] == build
        worker.stop()


def test_a_compiled_worker_decides_as_the_interpreted_replay_does(deployment):
    events = [event for seed in range(3) for event in real_history(seed, pool=f"pool-{seed}")]
    deployment.send(events)
    deployment.worker(command=["env", f"PYTHONPATH={compiled_copy()}", *COMMAND])
    deployment.assert_equals_replay(events)


def test_no_interpreted_class_inherits_from_a_compiled_one():
    """Such a class fails only when it is first used, which for the Faust engine's would be in production."""
    assert output_of([sys.executable, "-m", "tests.wheel_build.heirs"], compiled_copy()) == ""


def test_both_give_the_same_decisions_and_table_records():
    interpreted = results_of("fingerprints", SOURCE)
    assert len(set(interpreted.values())) > 50
    assert results_of("fingerprints", compiled_copy()) == interpreted


def test_no_extension_is_left_beside_the_source():
    assert list(compiled_copy().rglob("*.so"))
    assert not list(SOURCE.rglob("*.so"))


def test_the_public_classes_accept_what_they_did_in_the_first_release(release):
    before = results_of("loose_calls", release.source)
    # What was an accident then, such as a TypeError, may work now. What worked or was refused must stay so.
    promised = {use: result for use, result in before.items() if result.get("raises") in (None, "Refusal")}
    assert len(promised) > 80
    for directory in (SOURCE, compiled_copy()):
        now = results_of("loose_calls", directory)
        assert {use: now[use] for use in promised} == promised
