"""What more cores would give: tasks are recorded on two workers, and replayed on any number.

python -m benchmarks replay [ingest] [med_test] [adjusted] [score_test] [estimate] [--subjects 3e5]

A cluster's plan follows from the data alone, so one record serves for all. In the replay, a task
takes the CPU time that it took, on the first free core once its inputs are ready. The scheduler
spends its measured share on each task, one after another, and nothing runs while the client works
between rounds or builds a graph. The network and the storage are taken to keep up.

Ten million subjects need about 20 GB of disk. `--rounds` shows where the time goes.
"""

import argparse
import heapq
import tempfile
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import psutil
from distributed import Client
from distributed.diagnostics.plugin import SchedulerPlugin

import xmed
from benchmarks.common.ingest_data import write_shuffled_parquet
from benchmarks.common.measuring import heading, row, show_machine
from benchmarks.speed.med_scale import in_own_process, peak_memory, workers
from benchmarks.speed.score_speed import FIVE, write_subjects
from xmed._core import jobs

CORES = (16, 128, 1024)
METHODS = {
    "med_test": partial(xmed.med_test, rng=0),
    "adjusted": partial(xmed.med_test, adjust=FIVE),
    "score_test": partial(xmed.score_test, adjust=FIVE),
    "estimate": partial(xmed.estimate, adjust=FIVE),
}


@dataclass
class Round:
    name: str
    client: float  # seconds since the round before, and in building this one's graph
    seconds: dict[Any, float] = field(default_factory=dict)
    needs: dict[Any, set] = field(default_factory=dict)

    def replayed(self, cores: int, for_each_task: float) -> float:
        waiting = {key: self.needs[key] & self.seconds.keys() for key in self.seconds}
        followers = defaultdict(list)
        for key, needs in waiting.items():
            for need in needs:
                followers[need].append(key)
        order = {key: at for at, key in enumerate(self.seconds)}
        ready = [(0.0, order[key], key) for key, needs in waiting.items() if not needs]
        free, scheduler, ends = [0.0] * cores, 0.0, {}
        while ready:
            since, _, key = heapq.heappop(ready)
            scheduler = max(scheduler, since) + for_each_task
            ends[key] = max(scheduler, heapq.heappop(free)) + self.seconds[key]
            heapq.heappush(free, ends[key])
            for later in followers[key]:
                waiting[later].remove(key)
                if not waiting[later]:
                    since = max(ends.get(need, 0) for need in self.needs[later])
                    heapq.heappush(ready, (since, order[later], later))
        return self.client + max(ends.values(), default=0)


class Recorder(SchedulerPlugin):
    def __init__(self, scheduler: Any) -> None:
        self.scheduler, self.rounds, self.current = scheduler, [], None

    def transition(self, key: Any, start: str, finish: str, *_: Any, **details: Any) -> None:
        if self.current and (start, finish) == ("processing", "memory"):
            spans = (each for each in details["startstops"] if each["action"] == "compute")
            self.current.seconds[key] = sum(each["stop"] - each["start"] for each in spans)
            self.current.needs[key] = {need.key for need in self.scheduler.tasks[key].dependencies}


def cpu_times(client: Client) -> list[float]:
    """Of the workers; and of this process's other threads, which is the scheduler's share."""
    of_workers = sum(client.run(time.process_time).values())
    return [of_workers, time.process_time() - time.thread_time()]


def recorded(client: Client, work: Callable[[], Any]) -> tuple[list[Round], float]:
    """The rounds, scaled to the workers' CPU time; and the scheduler's time for each task."""
    recorder, run = Recorder(client.cluster.scheduler), jobs._run_on_cluster
    client.cluster.scheduler.add_plugin(recorder, name="recorder")
    before = cpu_times(client)
    time.sleep(2)
    idle = [(now - then) / 2 for now, then in zip(cpu_times(client), before, strict=True)]
    before, start = cpu_times(client), time.perf_counter()
    last = [start]

    def recording(client: Client, graph: Any, outputs: list, *rest: Any) -> Any:
        recorder.current = Round(outputs[0][0][5:-33], time.perf_counter() - last[0])
        own = time.thread_time()
        results = run(client, graph, outputs, *rest)
        recorder.current.client += time.thread_time() - own
        recorder.rounds.append(recorder.current)
        recorder.current, last[0] = None, time.perf_counter()
        return results

    with mock.patch.object(jobs, "_run_on_cluster", recording):
        work()
    rounds, now = [*recorder.rounds, Round("end", time.perf_counter() - last[0])], cpu_times(client)
    of_workers, of_scheduler = (
        after - earlier - rate * (time.perf_counter() - start)
        for after, earlier, rate in zip(now, before, idle, strict=True)
    )
    scale = of_workers / sum(sum(each.seconds.values()) for each in rounds)
    for each in rounds:
        each.seconds = {key: scale * seconds for key, seconds in each.seconds.items()}
    return rounds, of_scheduler / sum(len(each.seconds) for each in rounds)


def call(name: str, folder: Path, data: str) -> None:
    if name == "ingest":
        columns = {"subject": "id", "time": "time", "values": "value", "covariates": "group"}
        xmed.ingest(folder / data, folder / "ingested.zarr", overwrite=True, **columns)
    else:
        METHODS[name](xmed.open_cohort(folder / f"{data}.zarr"), "value", "group")


def measure(name: str, folder: Path, n_subjects: int, by_round: bool) -> None:
    warnings.simplefilter("ignore", xmed.XmedWarning)
    with workers(2) as client:
        with xmed.set_options(block_size=30_000):  # so that no import or compiling is timed
            call(name, folder, "warm")
        held, start = psutil.Process().memory_info().rss / 1e9, time.perf_counter()
        rounds, for_each_task = recorded(client, partial(call, name, folder, "cohort"))
        took, peaks = time.perf_counter() - start - 2, client.run(peak_memory)
    for own in [[each] for each in rounds] * by_round + [rounds]:
        serial, *times = (sum(e.replayed(n, for_each_task) for e in own) for n in (1, *CORES))
        tasks, in_client = sum(len(each.seconds) for each in own), sum(e.client for e in own)
        cells = len(own), tasks, *(f"{x:.3g}" for x in (serial, in_client, tasks * for_each_task))
        if own is not rounds:
            row(own[0].name, *cells, *(f"{each:.3g} s" for each in times))
    memory = f"{1e9 * (peak_memory() - held) / n_subjects:.0f}", f"{max(peaks.values()):.2f}"
    row(name, *cells, *(f"{serial / each:.1f}" for each in times), f"{took:.3g}", *memory)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["ingest", *METHODS], metavar="METHOD")
    parser.add_argument("--subjects", type=float, default=3e5)
    parser.add_argument("--rounds", action="store_true")
    parser.add_argument("--folder", type=Path, help="to keep the data in, and take it from")
    given = parser.parse_args()
    show_machine()
    heading(
        *("", "Rounds", "Tasks", "One core, s", "Client, s", "Scheduler, s"),
        *(f"Speed-up on {cores:,}" for cores in CORES),
        *("Two workers, s", "Client, bytes a subject", "A worker, GB"),
    )
    with tempfile.TemporaryDirectory() as temporary:
        folder, n = given.folder or Path(temporary), int(given.subjects)
        for data, size in (("warm", 20_000), ("cohort", n)):
            if "ingest" in given.names and not (folder / data).exists():
                in_own_process(write_shuffled_parquet, folder / data, size, 0)
            if given.names != ["ingest"] and not (folder / f"{data}.zarr").exists():
                in_own_process(write_subjects, folder / f"{data}.zarr", size)
        for name in given.names:
            in_own_process(measure, name, folder, n, given.rounds)
