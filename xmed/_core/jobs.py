"""Run a graph of jobs on the active Dask client, or else on Dask's threads."""

from __future__ import annotations

import sys
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial, reduce
from typing import Any, TypeVar

from xmed._core.progress import Advance, progress, unseen

_Item = TypeVar("_Item")
Keep = Callable[[int, Any], None]  # is given a job's position and result, as soon as it ends

_FAN_IN = 4
_MOST_QUICK_TASKS, _MOST_IN_RUN = 48, 8
_MOST_STEPS = 64  # of a progress bar, since each costs a cluster's client as much as a task
_THREADS_OF_ANY_CLUSTER = 8  # for work that the data's size does not cut finely enough


class Job:
    """`function(*results of needs, *arguments)`, shown on the dashboard as `xmed-<name>`.

    A need is another job or a `dask.delayed` object. Dask never looks into `arguments`.
    """

    def __init__(
        self, name: str, function: Callable[..., Any], *arguments: Any, needs: Sequence[Any] = ()
    ) -> None:
        self.name = name
        self.call = partial(_call, function, arguments)
        self.needs = tuple(needs)


def _call(function: Callable[..., Any], arguments: tuple[Any, ...], *needs: Any) -> Any:
    return function(*needs, *arguments)


def reduce_in_order(name: str, merge: Callable[..., Any], jobs: Sequence[Job]) -> Job:
    """A tree of `merge(*parts)` over neighbouring jobs, for an associative merge."""
    while len(jobs) > 1:
        runs = [jobs[start : start + _FAN_IN] for start in range(0, len(jobs), _FAN_IN)]
        jobs = [Job(name, merge, needs=run) if len(run) > 1 else run[0] for run in runs]
    return jobs[0]


def runs_that_fit(
    items: Sequence[_Item], size: Callable[[_Item], int], most: int
) -> Iterator[list[_Item]]:
    """Neighbouring items, as many as fit."""
    run: list[_Item] = []
    total = 0
    for item in items:
        if run and total + size(item) > most:
            yield run
            run, total = [], 0
        run.append(item)
        total += size(item)
    if run:
        yield run


class Runner:
    """Runs jobs. A `serial` one stays in the calling thread, for use inside another job.

    When a run fails or is interrupted, its jobs have ended before the error is raised.
    """

    def __init__(self, *, serial: bool = False) -> None:
        self.serial = serial
        self.client = None if serial else active_client()
        # By what they look for. Each is given the workers, among which some may have joined late.
        self.checks: dict[str, Callable[[Iterable[str]], None]] = {}

    @property
    def threads(self) -> int:
        """How many jobs to plan for. A cluster's own number says nothing of who will join it."""
        if self.serial:
            return 1
        if self.client is not None:
            return _THREADS_OF_ANY_CLUSTER
        import dask.config
        from dask.local import get_sync
        from dask.system import CPU_COUNT

        if local_scheduler() is get_sync:
            return 1
        return dask.config.get("num_workers", None) or CPU_COUNT

    def map(
        self, name: str, function: Callable[..., Any], items: Iterable[Any], *shared: Any
    ) -> list[Any]:
        """`[function(item, *shared) for item in items]`, each a quick pass over a block."""
        jobs = [Job(name, _on_each, function, run, shared) for run in self.quick_runs(list(items))]
        return [each for own in self.run(name, jobs) for each in own]

    def quick_runs(self, blocks: Sequence[_Item]) -> list[Sequence[_Item]]:
        """Of a quick pass's blocks. A scheduler starts no more such tasks before the first ends."""
        step = min(len(blocks) // _MOST_QUICK_TASKS, _MOST_IN_RUN) if self.client else 1
        return [blocks[at : at + (step or 1)] for at in range(0, len(blocks), step or 1)]

    def run(self, label: str, jobs: Sequence[Job], keep: Keep | None = None) -> list[Any]:
        """The jobs' results, with a progress bar named `label` if they take long."""
        if not jobs or (self.serial and not any(job.needs for job in jobs)):
            return [job.call() for job in jobs]
        with progress(label, not self.serial) as advance:
            return self._run(jobs, advance, keep)

    def run_waves(
        self, label: str, waves: Iterable[Sequence[Job]], n_waves: int
    ) -> Iterator[list[Any]]:
        """The results of each wave of jobs as it ends, under one progress bar."""
        with progress(label, 0 if self.serial else n_waves) as advance:
            for jobs in waves:
                yield self._run(jobs, advance)

    def _run(self, jobs: Sequence[Job], advance: Advance, keep: Keep | None = None) -> list[Any]:
        if self.client is None and keep is None and len(jobs) == 1 and not jobs[0].needs:
            return [jobs[0].call()]
        token = uuid.uuid4().hex
        graph, keys = _graph(jobs, token)
        outputs = [keys[job] for job in jobs]
        if self.serial:
            from dask.local import get_sync

            return list(get_sync(graph, outputs, callbacks=[]))
        # Merges are quick, so progress leaves them out.
        steps = [key for job, key in keys.items() if sum(isinstance(n, Job) for n in job.needs) < 2]
        steps = steps[:: 1 + len(steps) // _MOST_STEPS] if advance is not unseen else []
        counted, places = set(steps), {key: at for at, key in enumerate(outputs)}

        def finished(key: Any, result: Callable[[], Any]) -> None:
            if key in counted:
                advance(1 / len(counted))
            if keep and key in places:
                self._check_workers()
                keep(places[key], result())

        try:
            if self.client is None:
                return _run_locally(graph, outputs, finished)
            with lending_worker_thread():
                watched = counted.difference(outputs)
                results = _run_on_cluster(self.client, graph, outputs, watched, finished)
        except BaseException as error:
            stop_jobs(token, self.client)
            if isinstance(error, Exception):
                with suppress(OSError):  # the cluster may be gone
                    self._check_workers()
            raise
        self._check_workers()
        return results

    def _check_workers(self) -> None:
        if self.client and self.checks and self.client.status == "running":
            workers = self.client.nthreads()
            for check in self.checks.values():
                check(workers)


def _on_each(function: Callable[..., Any], items: Sequence[Any], shared: tuple) -> list[Any]:
    return [function(item, *shared) for item in items]


def _graph(jobs: Sequence[Job], token: str) -> tuple[dict[Any, Any], dict[Job, Any]]:
    from dask.task_spec import Task, TaskRef

    graph: dict[Any, Any] = {}
    keys: dict[Job, Any] = {}
    merged: set[int] = set()

    def add(job: Any) -> Any:
        if not isinstance(job, Job):
            if id(job.dask) not in merged:  # the chunks of one array share its graph
                merged.add(id(job.dask))
                graph.update(job.dask)
            return job.key
        if job not in keys:
            # A bare key would pass for data if it were outside the graph, as a persisted one is.
            needs = [TaskRef(add(need)) for need in job.needs]
            key = keys[job] = (f"xmed-{job.name}-{token}", len(keys))
            graph[key] = Task(key, _Task(token, key, job.call), *needs)
        return keys[job]

    for job in jobs:
        add(job)
    return graph, keys


@dataclass(frozen=True)
class _Task:
    token: str
    key: Hashable
    call: Callable[..., Any]

    def __call__(self, *needs: Any) -> Any:
        return call_unless_stopped(self.token, self.call, *needs)

    def __dask_tokenize__(self) -> Hashable:
        """Or Dask would hash all the arguments, which takes it longer than to send them."""
        return self.key


def _run_locally(
    graph: dict[Any, Any], outputs: list[Any], finished: Callable[..., None]
) -> list[Any]:
    from dask.callbacks import Callback

    def after_task(key: Any, result: Any, *_: Any) -> None:
        finished(key, lambda: result)

    callbacks = [*Callback.active, (None, None, None, after_task, None)]
    with single_threaded_blas():  # from here, so that it outlasts every job
        return list(local_scheduler()(graph, outputs, callbacks=callbacks))


def _run_on_cluster(
    client: Any,
    graph: dict[Any, Any],
    outputs: list[Any],
    watched: set[Any],
    finished: Callable[..., None],
) -> list[Any]:
    """`finished` hears of the outputs and of the `watched`."""
    from distributed import as_completed

    futures = client.get(graph, [*outputs, *watched], sync=False)
    results, pending = futures[: len(outputs)], as_completed(futures)
    del futures  # a future that is held keeps its result in a worker's memory
    try:
        for future in pending:
            if future.status != "finished":
                future.result()
            finished(future.key, future.result)
        return list(client.gather(results))
    except BaseException:
        # The scheduler drops what nobody wants. `client.cancel` can trip an assertion in it.
        for future in [*results, *pending.futures]:
            future.release()
        raise


# --- Which Dask scheduler the user has chosen, and how to wait on a cluster from inside a task.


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


# --- Stop the jobs of a failed run, so that none writes to a folder after it is removed.
#
# Dask reports a failure at once, and lets the tasks that have begun go on. So each process counts
# its running jobs, by the token of their run.

_PATIENCE_SECONDS = 10  # SLURM kills a job 30 s after SIGTERM, and clean-up must come first

_lock = threading.Lock()
_running: Counter[str] = Counter()
_stopped: set[str] = set()


def call_unless_stopped(token: str, call: Callable[..., Any], *needs: Any) -> Any:
    with _lock:
        if token in _stopped:
            raise CancelledError
        _running[token] += 1
    try:
        return call(*needs)
    finally:
        with _lock:
            _running[token] -= 1
            if not _running[token]:
                del _running[token]


def stop_jobs(token: str, client: Any) -> None:
    """Let no more of a run's jobs begin, and wait for those that have."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while _stop(token) if client is None else _stop_on_workers(token, client):
        if time.monotonic() > deadline:
            return
        time.sleep(0.02)


def _stop(token: str) -> int:
    with _lock:
        _stopped.add(token)
        return _running[token]


def _stop_on_workers(token: str, client: Any) -> bool:
    try:
        running = client.run(_stop, token, on_error="ignore", callback_timeout=_PATIENCE_SECONDS)
    except Exception:  # the cluster is gone, and the run's own error says more than this one
        return False
    return any(running.values())


# --- Keep BLAS to one thread while Dask's threads are using the cores.

_users = 0
_first_limit: Any = None
_in_thread = threading.local()


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (it has a BLAS of its own, and only loaded ones are found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Some libraries have a limit for each thread. Others have one, which the first to set it owns.

    So each thread sets it, and the last to leave puts back what the first one found.
    """
    global _users, _first_limit
    if getattr(_in_thread, "is_limited", False):
        yield
        return
    with _lock:
        limit = _controller().limit(limits=1, user_api="blas")
        _first_limit, _users = _first_limit if _users else limit, _users + 1
    _in_thread.is_limited = True
    try:
        with limit:
            yield
    finally:
        _in_thread.is_limited = False
        with _lock:
            _users -= 1
            if not _users:
                with _first_limit:
                    pass


# --- Reductions over blocks. Each declares what a block gives, and how the blocks' parts combine.


@dataclass(frozen=True)
class Reduction:
    """`chunk(block, *shared)` gives a block's part, and `combine(*parts)` merges neighbours.

    `combine` must be associative. Parts are merged in a fixed order, so the answer does not depend
    on which job ends first.
    """

    name: str
    chunk: Callable[..., Any]
    combine: Callable[..., Any]
    is_quick: bool = True  # or else each block is worth a task of its own

    def run(self, runner: Runner, blocks: Sequence[Any], *shared: Any) -> Any:
        if runner.serial and len(blocks) == 1:
            return self._of_run(blocks, shared)
        runs = runner.quick_runs(blocks) if self.is_quick else [[block] for block in blocks]
        jobs = [Job(self.name, self._of_run, run, shared) for run in runs]
        return runner.run(self.name, [reduce_in_order(f"add-{self.name}", self.combine, jobs)])[0]

    def _of_run(self, blocks: Sequence[Any], shared: tuple) -> Any:
        with single_threaded_blas():
            return reduce(self.combine, (self.chunk(block, *shared) for block in blocks))


def add(*parts: Any) -> Any:
    """Add numbers or arrays, or join lists."""
    return sum(parts[1:], parts[0])


def add_fields(*parts: Any) -> Any:
    """Add named tuples field by field."""
    return type(parts[0])(*map(add, *parts))


class ByField:
    """Combines named tuples, each field by the function that is given under its name.

    A field that was not asked for is None in every part, and stays so.
    """

    def __init__(self, **combines: Callable[..., Any]) -> None:
        self.combines = combines

    def __call__(self, *parts: Any) -> Any:
        fields = zip(parts[0]._fields, zip(*parts, strict=True), strict=True)
        combined = (None if own[0] is None else self.combines[name](*own) for name, own in fields)
        return type(parts[0])(*combined)


# --- Keep what is costly to make, for as long as one piece of work lasts.

_Made = TypeVar("_Made")


class Memo:
    """With a limit, only the `most` things that were last asked for are kept."""

    def __init__(self, most: int | None = None) -> None:
        self.most = most
        self.made: dict[Hashable, Any] = {}

    def once(self, key: Hashable, make: Callable[[], _Made]) -> _Made:
        if self.most == 0:
            return make()
        self.made[key] = found = self.made.pop(key) if key in self.made else make()
        if self.most and len(self.made) > self.most:
            del self.made[next(iter(self.made))]
        return found


NO_MEMO = Memo(0)
