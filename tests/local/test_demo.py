import os
import subprocess
import sys
import sysconfig

import pytest
from rich.console import Console

from stream_ws import Pool
from stream_ws.cli.demo_view import DemoView
from stream_ws.scheduling.policies import POLICIES
from tests.support.histories import apply, history, interleaved, write_lines
from tests.support.wheels import unpack_new_wheel


@pytest.mark.kafka
def test_the_demo_runs_from_a_wheel_outside_the_checkout(tmp_path):
    unpack_new_wheel(tmp_path / "site", STREAM_WS_COMPILE="never")
    log = write_lines(tmp_path / "log", interleaved(pools=2, length=100))
    # -S leaves out the editable install, so that only what the wheel ships can be found.
    path = os.pathsep.join((str(tmp_path / "site"), sysconfig.get_path("purelib"), sysconfig.get_path("platlib")))
    command = [sys.executable, "-S", "-m", "stream_ws", "demo", log]
    output = subprocess.check_output(command, cwd=tmp_path, env={**os.environ, "PYTHONPATH": path}, text=True)
    *standings, verdict = output.splitlines()
    assert [line.split()[:2] for line in standings[-4:]] == [[policy, "rounds=200"] for policy in POLICIES]
    assert verdict.startswith("verified")
    assert "rounds: 800, pools: 8" in verdict


def test_the_live_view_fits_a_standard_terminal_and_shows_each_policy():
    pools, view = [Pool(policy) for policy in POLICIES], DemoView()
    for event in history(1):
        for pool in pools:
            apply(pool, event)
        view.update(pool.figures() for pool in pools)
    console = Console(width=80, record=True)
    console.print(view.picture(80))
    text = console.export_text()
    assert len(text.splitlines()) <= 24
    assert "…" not in text
    for at in (pool.figures() for pool in pools):
        assert f"{at.channels} in use, {at.lower_bound} needed" in text
        assert f"mean {at.mean_objective:.2f}" in text
