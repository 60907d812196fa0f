"""The options that say where a command runs."""

from __future__ import annotations

import functools
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from typing import Any

import click

from xmed._core.errors import InputError
from xmed._core.options import set_options

_POSITIVE = click.IntRange(min=1)
_OPTIONS = [
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler."),
    click.option("--scheduler-file", metavar="FILE", help="Run on the scheduler in this file."),
    click.option("--workers", type=_POSITIVE, help="Start this many local worker processes."),
    click.option("--memory-limit", metavar="SIZE", help="For each local worker, such as 2GB."),
    click.option("--scratch", metavar="FOLDER", help="For temporary data; workers must see it."),
    click.option("--block-size", type=_POSITIVE, help="Readings in one task."),
    click.option("--batch-size", type=_POSITIVE, help="Resamples in one task."),
    click.option("--quiet", is_flag=True, help="Show no progress."),
]


def with_options(
    options: list[Callable[..., Any]], command: Callable[..., Any]
) -> Callable[..., Any]:
    return functools.reduce(lambda inner, option: option(inner), reversed(options), command)


def cluster_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options, and run the command on the cluster that they describe."""

    @functools.wraps(command)
    def wrapped(
        scheduler: str | None,
        scheduler_file: str | None,
        workers: int | None,
        memory_limit: str | None,
        quiet: bool,
        **rest: Any,
    ) -> Any:
        chosen = {name: rest.pop(name) for name in ("scratch", "block_size", "batch_size")}
        given = {name: value for name, value in chosen.items() if value is not None}
        if scheduler and os.path.isfile(scheduler) and not scheduler_file:
            scheduler, scheduler_file = None, scheduler
        if sum(map(bool, (scheduler, scheduler_file, workers))) > 1:
            raise InputError("Give only one of --scheduler, --scheduler-file and --workers.")
        if memory_limit and not workers:
            raise InputError("--memory-limit is for local workers. Give --workers too.")
        with ExitStack() as stack:
            stack.enter_context(set_options(progress=not quiet, **given))
            stack.enter_context(_tidy_termination())
            if workers:
                stack.enter_context(_local_client(workers, memory_limit, quiet))
            elif scheduler or scheduler_file:
                stack.enter_context(_remote_client(scheduler, scheduler_file))
            return command(**rest)

    return with_options(_OPTIONS, wrapped)


@contextmanager
def _tidy_termination() -> Iterator[None]:
    """Batch systems end a job with SIGTERM. Exiting normally lets scratch data be removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, _exit_quietly)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _exit_quietly(number: int, _: object) -> None:
    logging.disable(logging.ERROR)  # the workers get the signal too, and Dask would report each
    sys.exit(128 + number)


@contextmanager
def _local_client(workers: int, memory_limit: str | None, quiet: bool) -> Iterator[Any]:
    from dask.utils import parse_bytes
    from distributed import Client, LocalCluster

    try:
        limit = parse_bytes(memory_limit) if memory_limit else "auto"
    except ValueError:
        raise InputError(f"--memory-limit must be like 2GB, not {memory_limit!r}.") from None
    with ExitStack() as stack:
        with _children_deaf_to_ctrl_c():
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=limit,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                silence_logs=logging.ERROR,
            )
            stack.enter_context(cluster)
            client = stack.enter_context(Client(cluster))
        if not quiet and find_spec("bokeh"):
            click.echo(f"Dashboard: {client.dashboard_link}", err=True)
        yield client


@contextmanager
def _children_deaf_to_ctrl_c() -> Iterator[None]:
    """A terminal interrupts every process of a command, but this one should end the others.

    Threads and processes that start in the block inherit a mask, and keep it. A signal to this
    process waits until the block ends, when there is a whole cluster to close.
    """
    if threading.current_thread() is not threading.main_thread() or os.name != "posix":
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # which would otherwise lift the mask later
    received: list[int] = []
    handlers = {
        each: signal.signal(each, lambda number, _: received.append(number))
        for each in (signal.SIGINT, signal.SIGTERM)
    }
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        for each, handler in handlers.items():
            signal.signal(each, handler)
        if received:
            signal.raise_signal(received[0])


@contextmanager
def _remote_client(address: str | None, file: str | None) -> Iterator[Any]:
    from distributed import Client

    if file and not os.path.isfile(file):
        raise InputError(f"There is no scheduler file {file}. Start `dask scheduler` first.")
    try:
        client = Client(address, scheduler_file=file)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address or file}: {error}") from None
    with client:
        if not client.nthreads():
            click.echo("The scheduler has no workers yet. Waiting for one.", err=True)
        yield client
