"""The build backend: Hatchling, plus mypyc among the requirements of a wheel that is going to be compiled.

A requirement in pyproject.toml would be downloaded for editable installs too, and `make demo` would wait for it.
"""

import tomllib
from pathlib import Path
from typing import Any

from compiling import reason_not_to_compile
from hatchling import build as hatchling
from hatchling.build import *  # noqa: F403

MYPYC_REQUIREMENTS = ["mypy==2.5.0", "setuptools>=70"]  # mypyc comes with mypy, and builds with setuptools.


def get_requires_for_build_wheel(config_settings: dict[str, Any] | None = None) -> list[str]:
    requirements = hatchling.get_requires_for_build_wheel(config_settings)
    if reason_not_to_compile():
        return requirements
    # The code that mypyc writes depends on the types of the libraries, so it must see the same ones as in our tests.
    project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
    return [*requirements, *MYPYC_REQUIREMENTS, *project["dependencies"]]
