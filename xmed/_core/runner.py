"""Run a graph of jobs on the active Dask client, or else on Dask's threads."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

from xmed._core.clients import active_client, lending_worker_thread, local_scheduler
from xmed._core.progress import progress
from xmed._core.stopping import call_unless_stopped, stop_jobs

_Item = TypeVar("_Item")

_FAN_IN = 4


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

    @property
    def threads(self) -> int:
        """How many jobs can run at once."""
        if self.serial:
            return 1
        if self.client is not None:
            return max(1, sum(self.client.nthreads().values()))
        import dask.config
        from dask.local import get_sync
        from dask.system import CPU_COUNT

        if local_scheduler() is get_sync:
            return 1
        return dask.config.get("num_workers", None) or CPU_COUNT

    def map(
        self, name: str, function: Callable[..., Any], items: Iterable[Any], *shared: Any
    ) -> list[Any]:
        """`[function(item, *shared) for item in items]`."""
        return self.run(name, [Job(name, function, item, *shared) for item in items])

    def run(self, label: str, jobs: Sequence[Job]) -> list[Any]:
        """The jobs' results, with a progress bar named `label` if they take long."""
        if self.serial and not any(job.needs for job in jobs):
            return [job.call() for job in jobs]
        [results] = self.run_waves(label, [jobs], 1)
        return results

    def run_waves(
        self, label: str, waves: Iterable[Sequence[Job]], n_waves: int
    ) -> Iterator[list[Any]]:
        """The results of each wave of jobs as it ends, under one progress bar."""
        with progress(label, 0 if self.serial else n_waves) as advance:
            for jobs in waves:
                yield self._run(jobs, advance)

    def _run(self, jobs: Sequence[Job], advance: Callable[[float], Any]) -> list[Any]:
        if self.client is None and len(jobs) == 1 and not jobs[0].needs:
            return [jobs[0].call()]
        token = uuid.uuid4().hex
        graph, keys = _graph(jobs, token)
        outputs = [keys[job] for job in jobs]
        if self.serial:
            from dask.local import get_sync

            return list(get_sync(graph, outputs, callbacks=[]))
        # Merges are quick, so progress leaves them out.
        counted = {
            key for job, key in keys.items() if sum(isinstance(n, Job) for n in job.needs) < 2
        }
        tick = partial(advance, 1 / max(len(counted), 1))
        try:
            if self.client is None:
                return _run_locally(graph, outputs, counted, tick)
            with lending_worker_thread():
                return _run_on_cluster(self.client, graph, outputs, counted, tick)
        except BaseException:
            stop_jobs(token, self.client)
            raise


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
            graph[key] = Task(key, partial(call_unless_stopped, token, job.call), *needs)
        return keys[job]

    for job in jobs:
        add(job)
    return graph, keys


def _run_locally(
    graph: dict[Any, Any], outputs: list[Any], counted: set[Any], tick: Callable[[], Any]
) -> list[Any]:
    from dask.callbacks import Callback

    def finished(key: Any, *_: Any) -> None:
        if key in counted:
            tick()

    callbacks = [*Callback.active, (None, None, None, finished, None)]
    return list(local_scheduler()(graph, outputs, callbacks=callbacks))


def _run_on_cluster(
    client: Any,
    graph: dict[Any, Any],
    outputs: list[Any],
    counted: set[Any],
    tick: Callable[[], Any],
) -> list[Any]:
    from distributed import as_completed

    watched = list(counted.difference(outputs))
    futures = client.get(graph, outputs + watched, sync=False)
    results, pending = futures[: len(outputs)], as_completed(futures)
    del futures  # a future that is held keeps its result in a worker's memory
    try:
        for future in pending:
            if future.status != "finished":
                future.result()
            if future.key in counted:
                tick()
        return list(client.gather(results))
    except BaseException:
        # The scheduler drops what nobody wants. `client.cancel` can trip an assertion in it.
        for future in [*results, *pending.futures]:
            future.release()
        raise
