"""Keeping Python's garbage collector from scanning a pool again and again while the pool is rebuilt."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """For a short piece of work that makes many objects, all of which live long. Several threads may use it at once."""
    if not gc.isenabled():
        yield  # Whoever switched the collector off decides when it runs again.
        return
    gc.disable()
    try:
        yield
    finally:
        # These two calls move every object to the oldest generation without looking at any of them.
        gc.freeze()
        gc.unfreeze()
        gc.enable()
