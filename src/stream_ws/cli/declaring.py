"""How options are declared: each is also an environment variable, and those that belong together form a group."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any, get_args

import typer


def option(flag: str, help: str, *aliases: str, prefix: str = "STREAM_WS_", **more: Any) -> Any:
    """An option that can also be set by a variable: `--lazy-limit` is `STREAM_WS_LAZY_LIMIT`."""
    variable = prefix + flag.removeprefix("--").replace("-", "_").upper()
    return typer.Option(flag, *aliases, help=help, envvar=variable, show_envvar=False, **more)


def arguments_of(group: Any) -> list[str]:
    """The command-line words that give a group of options its values. Options at their defaults are left out."""
    words: list[str] = []
    for field in fields(group):
        value = getattr(group, field.name)
        if value == field.default:
            continue
        _, declaration = get_args(field.type)
        flag = declaration.default  # Within `Annotated`, this is where Typer keeps an option's first name.
        if value is True:
            words.append(flag)
            continue
        for item in value if isinstance(value, list) else [value]:
            words += [flag, str(item)]
    return words


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take a group of options as one dataclass.

    Typer knows only flat parameters. So it is shown a function that has the dataclass's fields in place of the
    dataclass, and that puts them together again before it calls the command.
    """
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
