"""Kafka's jars: downloaded once per user, and checked against pinned digests, since jgo only warns of a bad one."""

import hashlib
import logging
import os
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

from stream_ws.errors import StreamWsError, needs_extra

Progress = Callable[[int, int], None]  # jars done, and jars to do


class Jar(NamedTuple):
    sha256: str
    group: str
    artifact: str
    version: str

    @property
    def filename(self) -> str:
        return f"{self.artifact}-{self.version}.jar"


def pinned_jars() -> list[Jar]:
    lines = files("stream_ws.local").joinpath("jars.txt").read_text().splitlines()
    return [Jar(*line.replace(":", " ").split()) for line in lines if not line.startswith("#")]


def cache_directory() -> Path:
    with needs_extra("local"):
        from platformdirs import user_cache_path
    return Path(os.environ.get("STREAM_WS_CACHE_DIR") or user_cache_path("stream-ws")).absolute() / "jars"


def fetch_jars(progress: Progress = lambda done, total: None) -> list[Path]:
    """Every jar's path, after downloading those that are missing or damaged."""
    directory, jars = cache_directory(), pinned_jars()
    if missing := [jar for jar in jars if not _is_intact(directory / jar.filename, jar)]:
        directory.mkdir(parents=True, exist_ok=True)
        progress(0, len(missing))
        with tempfile.TemporaryDirectory(dir=directory) as scratch, ThreadPoolExecutor(4) as threads:
            for done, path in enumerate(threads.map(lambda jar: _download(jar, Path(scratch)), missing), 1):
                path.replace(directory / path.name)
                progress(done, len(missing))
    return [directory / jar.filename for jar in jars]


def _is_intact(path: Path, jar: Jar) -> bool:
    return path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == jar.sha256


def _download(jar: Jar, scratch: Path) -> Path:
    with needs_extra("local"):
        from jgo.maven import MavenContext
    logging.getLogger("jgo").setLevel(logging.ERROR)
    mirror = os.environ.get("STREAM_WS_MAVEN_URL")
    context = MavenContext(repo_cache=scratch, remote_repos={"mirror": mirror.rstrip("/")} if mirror else None)
    try:
        path = Path(context.project(jar.group, jar.artifact).at_version(jar.version).artifact().resolve())
    except (OSError, RuntimeError) as error:
        cause: BaseException = error
        while inner := cause.__cause__ or cause.__context__:
            cause = inner
        raise StreamWsError(
            f"cannot download {jar.filename}: {cause}; check the network, or name a mirror in STREAM_WS_MAVEN_URL"
        ) from error
    if not _is_intact(path, jar):
        raise StreamWsError(f"the download of {jar.filename} does not match its pinned SHA-256 and was discarded")
    return path
