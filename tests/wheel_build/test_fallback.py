"""Installs that have to work without compiling."""

import json
import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.support.commands import COMMAND, ROOT, needs
from tests.support.wheels import build_wheel

NO_COMPILER = {"CC": "no-such-compiler"}


def call_backend(call, **variables):
    """Call a function of the build backend, as pip does."""
    script = f"import backend, json; print(json.dumps(backend.{call}))"
    variables = os.environ | variables | {"PYTHONPATH": str(ROOT / "wheel_build")}
    return json.loads(subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, env=variables))


def asks_for_mypy(kind, **variables):
    return any(name.startswith("mypy") for name in call_backend(f"get_requires_for_build_{kind}()", **variables))


@needs("git")
def test_without_a_compiler_pip_installs_from_a_git_url_and_the_scheduler_runs_interpreted(tmp_path):
    repository = tmp_path / "repository"
    for name in ("src", "wheel_build"):
        shutil.copytree(ROOT / name, repository / name)
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, repository)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false"]
    for arguments in (["init"], ["add", "."], ["commit", "--message", "Add the package"]):
        subprocess.run([*git, *arguments], cwd=repository, check=True)

    pip = [sys.executable, "-m", "pip", "install", "--no-index", "--no-build-isolation", "--no-deps"]
    url = f"git+{repository.as_uri()}"
    subprocess.run([*pip, "--target", tmp_path / "site", url], env=os.environ | NO_COMPILER, check=True)

    (description,) = (tmp_path / "site").glob("*.dist-info/WHEEL")
    assert "Tag: py3-none-any" in description.read_text()
    installed = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    assert "interpreted" in subprocess.check_output([*COMMAND, "--version"], env=installed, text=True)


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_a_build_that_cannot_compile_says_so_and_fails_only_if_it_had_to_compile(tmp_path, compiler):
    lenient = build_wheel(tmp_path, CC=compiler)
    assert lenient.returncode == 0
    assert "will run interpreted" in lenient.stderr
    strict = build_wheel(tmp_path, CC=compiler, STREAM_WS_COMPILE="always")
    assert strict.returncode == 1
    assert "no C compiler" in strict.stderr


def test_a_misspelt_mode_is_refused(tmp_path):
    assert "must be one of auto, always, never" in build_wheel(tmp_path, STREAM_WS_COMPILE="yes").stderr


@needs("cc")
def test_mypy_is_downloaded_only_for_a_wheel_that_will_be_compiled():
    assert asks_for_mypy("wheel")
    assert not asks_for_mypy("wheel", **NO_COMPILER)
    assert not asks_for_mypy("wheel", STREAM_WS_COMPILE="never")
    assert not asks_for_mypy("editable")


def test_an_editable_install_is_never_compiled(tmp_path):
    name = call_backend(f"build_editable({str(tmp_path)!r})", STREAM_WS_COMPILE="always")
    with zipfile.ZipFile(tmp_path / name) as wheel:
        assert [path for path in wheel.namelist() if path.startswith("stream_ws/")] == []
