"""The failure that ends a command, and how text from outside is made fit to show."""

from collections.abc import Iterator
from contextlib import contextmanager


class StreamWsError(Exception):
    """The job cannot be done. The message is one line that names the cause and, where there is one, the remedy."""


def printable(text: str) -> str:
    """`text` on one line, with control characters spelled out so that it cannot steer a terminal."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Wrap the late import of an optional dependency, so that a missing one is named."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise StreamWsError(
            f"this needs the [{extra}] extra ({error.name} is missing): pip install 'stream-ws[{extra}]', "
            f"or from a clone, pip install '.[{extra}]'"
        ) from error
