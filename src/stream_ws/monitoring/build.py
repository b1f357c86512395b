"""Which build of the scheduler is running. A wheel is compiled where there is a C compiler, and a checkout is not."""

from importlib.machinery import EXTENSION_SUFFIXES
from typing import Literal

from stream_ws.scheduling import forest


def scheduler_build() -> Literal["compiled", "interpreted"]:
    """Look at the file from which a module of the scheduler was in fact loaded."""
    is_extension = forest.__file__.endswith(tuple(EXTENSION_SUFFIXES))
    return "compiled" if is_extension else "interpreted"
