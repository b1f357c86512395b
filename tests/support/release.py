"""The first release, whose stored data is called format 1, run beside the present code.

Its source comes out of the checkout's history and runs in subprocesses, with the packages that are installed here.
Tests take the `release` fixture, and benchmarks call `first_release()`.
"""

import atexit
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

from tests.support.commands import ROOT

FORMAT_1_COMMIT = "e65ff67bda5cd3fdbec8862b2f299202f42a7288"


class NoHistory(Exception):
    """The checkout cannot give the release's source."""


class Release(NamedTuple):
    source: Path  # This directory holds its `stream_ws` package.

    @property
    def python(self):
        """The start of a command line for a Python in which `import stream_ws` gives the release."""
        return ["env", f"PYTHONPATH={self.source}", sys.executable]

    @property
    def command(self):
        """The start of a command line for the release's `stream-ws`."""
        return [*self.python, "-m", "stream_ws"]


@cache
def first_release():
    """Unpack the release, once for this process. Raises `NoHistory` if git does not have its commit."""
    try:
        archive = subprocess.run(["git", "archive", FORMAT_1_COMMIT], cwd=ROOT, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        raise NoHistory(
            f"needs git and commit {FORMAT_1_COMMIT[:7]} in the checkout; in a shallow clone, run git fetch --unshallow"
        ) from None
    directory = Path(tempfile.mkdtemp(prefix="stream-ws-release-"))
    atexit.register(shutil.rmtree, directory, ignore_errors=True)
    subprocess.run(["tar", "-x", "-C", directory], input=archive.stdout, check=True)
    return Release(directory / "src")
