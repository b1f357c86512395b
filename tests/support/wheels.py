"""The package as its users get it: built into a wheel, and unpacked outside the source tree.

`python -m tests.support.wheels`, or `make compiled`, brings build/compiled up to date. With that directory on
PYTHONPATH, any command, test or benchmark runs the compiled scheduler.
"""

import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

from tests.support.commands import ROOT

COMPILED = ROOT / "build/compiled"


def build_wheel(directory, **variables):
    """Build with the tools that are installed here. Returns the finished process, whatever its exit code."""
    command = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", directory]
    return subprocess.run(command, cwd=ROOT, env=os.environ | variables, capture_output=True, text=True, check=False)


def unpack_new_wheel(site, **variables):
    """Build a wheel and unpack it into the directory `site`."""
    with tempfile.TemporaryDirectory() as directory:
        build = build_wheel(directory, **variables)
        assert build.returncode == 0, build.stderr
        (path,) = Path(directory).glob("*.whl")
        with zipfile.ZipFile(path) as wheel:
            wheel.extractall(site)
    return site


def compiled_copy():
    """The directory that holds the compiled package. It is built again only if a source file has changed."""
    COMPILED.parent.mkdir(exist_ok=True)
    stamp = COMPILED / "source.sha256"
    with COMPILED.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # Tests run in several processes, of which one should build.
        digest = _source_digest()
        if not stamp.exists() or stamp.read_text() != digest:
            shutil.rmtree(COMPILED, ignore_errors=True)
            unpack_new_wheel(COMPILED, STREAM_WS_COMPILE="always")
            stamp.write_text(digest)
    return COMPILED


def _source_digest():
    digest = hashlib.sha256(sys.version.encode())
    for path in sorted([ROOT / "pyproject.toml", *ROOT.glob("wheel_build/*"), *ROOT.glob("src/**/*")]):
        if path.is_file() and path.suffix != ".pyc":
            digest.update(str(path.relative_to(ROOT)).encode())
            digest.update(path.read_bytes())
    return digest.hexdigest()


if __name__ == "__main__":
    print(compiled_copy())
