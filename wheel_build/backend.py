"""The build backend: Hatchling, plus mypyc among the requirements of a wheel that is going to be compiled.

A requirement in pyproject.toml would be downloaded for editable installs too, and `make demo` would wait for it.
"""

from typing import Any

from compiling import MYPYC_REQUIREMENTS, reason_not_to_compile
from hatchling import build as hatchling
from hatchling.build import *  # noqa: F403


def get_requires_for_build_wheel(config_settings: dict[str, Any] | None = None) -> list[str]:
    requirements = hatchling.get_requires_for_build_wheel(config_settings)
    if reason_not_to_compile():
        return requirements
    return [*requirements, *MYPYC_REQUIREMENTS]
