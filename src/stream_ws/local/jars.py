"""Kafka's jars, which jars.txt lists. They are downloaded from Maven once for each user, by the `jgo` package.

jgo only warns of a bad checksum, so every jar is checked here against the digest that jars.txt pins.
"""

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

Progress = Callable[[int, int], None]  # It is given the number of jars downloaded so far, and the total.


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
    cache = os.environ.get("STREAM_WS_CACHE_DIR") or user_cache_path("stream-ws")
    return Path(cache).absolute() / "jars"


def fetch_jars(progress: Progress = lambda done, total: None) -> list[Path]:
    """Every jar's path, after downloading those that are missing or damaged."""
    directory = cache_directory()
    jars = pinned_jars()
    missing = [jar for jar in jars if not _is_intact(directory / jar.filename, jar)]
    if missing:
        _download_all(missing, directory, progress)
    return [directory / jar.filename for jar in jars]


def _download_all(jars: list[Jar], directory: Path, progress: Progress) -> None:
    """A jar moves into `directory` only when it is whole, so several processes may download at the same time."""
    directory.mkdir(parents=True, exist_ok=True)
    progress(0, len(jars))
    with tempfile.TemporaryDirectory(dir=directory) as scratch, ThreadPoolExecutor(4) as threads:
        downloads = threads.map(lambda jar: _download(jar, Path(scratch)), jars)
        for done, path in enumerate(downloads, 1):
            path.replace(directory / path.name)
            progress(done, len(jars))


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
        cause = _first_cause(error)
        raise StreamWsError(
            f"cannot download {jar.filename}: {cause}; check the network, or name a mirror in STREAM_WS_MAVEN_URL"
        ) from error
    if not _is_intact(path, jar):
        raise StreamWsError(f"the download of {jar.filename} does not match its pinned SHA-256 and was discarded")
    return path


def _first_cause(error: BaseException) -> BaseException:
    """The exception at the start of the chain, such as a refused connection. Those that wrap it say less."""
    inner = error.__cause__ or error.__context__
    return _first_cause(inner) if inner else error
