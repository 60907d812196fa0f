"""Which Dask scheduler the user has chosen, and how to wait on a cluster from inside a task."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


def active_client() -> Any:
    """The `distributed.Client` that `dask.compute` would use, or None."""
    if "distributed" not in sys.modules:  # then there is none, and importing it is slow
        return None
    import dask.config
    from distributed import Client

    chosen = dask.config.get("scheduler", None)
    if chosen and not (isinstance(chosen, str) and chosen.lower().endswith("distributed")):
        owner = getattr(chosen, "__self__", chosen)  # `client.get` stands for its client
        return owner if isinstance(owner, Client) else None
    try:
        return Client.current()
    except ValueError:
        return None


def local_scheduler() -> Callable[..., Any]:
    """The `get` function to use where no client is active."""
    import dask.base
    import dask.config
    import dask.threaded

    chosen = dask.base.get_scheduler() if dask.config.get("scheduler", None) else None
    return chosen or dask.threaded.get


@contextmanager
def lending_worker_thread() -> Iterator[None]:
    """Inside a task, give up its place on the worker: the jobs that it waits for may need it."""
    from distributed import rejoin, secede

    try:
        secede()
    except (ValueError, KeyError, AttributeError):  # not in a task, or it has seceded already
        yield
        return
    try:
        yield
    finally:
        rejoin()
