"""Who wants to know when a loop is compiled. It stands apart so that they need not load Numba."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

_watchers: list[Callable[[], None]] = []


@contextmanager
def when_compiling(watcher: Callable[[], None]) -> Iterator[None]:
    """Call `watcher`, in whichever thread compiles, before each loop that was not in the cache."""
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.remove(watcher)


def tell_watchers() -> None:
    for watcher in list(_watchers):
        watcher()
