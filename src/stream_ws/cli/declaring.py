"""How options are declared: each is also an environment variable, and those that belong together form a group."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import is_dataclass
from typing import Any

import typer


def option(flag: str, help: str, *aliases: str, **more: Any) -> Any:
    """`--lazy-limit` is also `STREAM_WS_LAZY_LIMIT`."""
    variable = "STREAM_WS_" + flag.removeprefix("--").replace("-", "_").upper()
    return typer.Option(flag, *aliases, help=help, envvar=variable, show_envvar=False, **more)


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of each dataclass parameter in place of that parameter."""
    flat: dict[str, inspect.Parameter] = {}
    groups: dict[str, Any] = {}
    for name, parameter in inspect.signature(command).parameters.items():
        if is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            flat.update(inspect.signature(groups[name]).parameters)
        else:
            flat[name] = parameter

    @functools.wraps(command)
    def regrouped(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{field: values.pop(field) for field in inspect.signature(group).parameters})
        command(**values)

    parameters = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in flat.values()]
    regrouped.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    regrouped.__annotations__ = {name: parameter.annotation for name, parameter in flat.items()}
    return regrouped
