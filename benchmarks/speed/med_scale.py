"""Ingesting and testing out of core, on local worker processes of 2 GB each.

python -m benchmarks med_scale [FOLDER]

It needs about 8 GB of disk. Each size is run by a client of its own, so that its peak memory
can be read.
"""

import multiprocessing
import resource
import statistics
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psutil
from distributed import Client, LocalCluster

import xmed
from benchmarks.common.ingest_data import write_shuffled_parquet
from benchmarks.common.measuring import best_time, example, show, show_machine, standard_test


@contextmanager
def workers(count: int) -> Iterator[Client]:
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    cluster = LocalCluster(n_workers=count, threads_per_worker=1, memory_limit="2GB", **local)
    with cluster, Client(cluster) as client:
        with tempfile.TemporaryDirectory() as folder:  # so that imports are not timed
            example(20_000).xmed.to_zarr(f"{folder}/warm.zarr")
            standard_test(xmed.open_cohort(f"{folder}/warm.zarr"))
        yield client


def peak_memory() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def process_id() -> int:
    return psutil.Process().pid


def in_own_process(function: Any, *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def ingest_and_test(files: Path, store: Path) -> float:
    with workers(2) as client, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        before, start = client.run(process_id), time.perf_counter()
        columns = {"subject": "id", "time": "time", "values": "value", "covariates": "group"}
        cohort = xmed.ingest(files, store, **columns)
        ingested = time.perf_counter()
        result = xmed.med_test(cohort, "value", "group", n_resamples=199, rng=0)
        stop = time.perf_counter()
        show(f"{cohort.sizes['subject']:,} subjects, {cohort.sizes['obs']:,} readings", "")
        show("  ingest", f"{ingested - start:.1f} s")
        show(
            f"  test, 199 permutations at {result.curves.sizes['time']} times",
            f"{stop - ingested:.1f} s",
        )
        show("  client's peak memory, with the scheduler", f"{peak_memory():.2f} GB", "target: 1.5")
        show("  workers' peak memory", f"{max(client.run(peak_memory).values()):.2f} GB")
        show("  workers restarted", str(client.run(process_id) != before), "target: False")
        large = sum("large graph" in str(warning.message) for warning in caught)
        show("  large-graph warnings", str(large), "target: 0")
    return stop - start


def store_against_memory(store: Path) -> None:
    cohort = xmed.open_cohort(store)
    loaded = cohort.compute()
    standard_test(example(5000))
    runs: dict[int, list[float]] = {0: [], 1: [], 2: []}
    for _ in range(3):  # in turn, so that a busy host slows all alike
        runs[0].append(best_time(lambda: standard_test(loaded), 1))
        for count in (2, 1):
            with workers(count):
                runs[count].append(best_time(lambda: standard_test(cohort), 1))
    seconds = {count: statistics.mean(times) for count, times in runs.items()}
    in_memory = seconds[0]
    show("1,000,000 subjects, 999 permutations, h = 0.2, in memory", f"{in_memory:.1f} s")
    show("  from a store on two workers", f"{seconds[2]:.1f} s")
    show("  times the in-memory run", f"{seconds[2] / in_memory:.2f}", "target: at most 1.5")
    show(
        "  two workers' speed-up over one", f"{seconds[1] / seconds[2]:.2f}", "target: at least 1.7"
    )


if __name__ == "__main__":
    show_machine()
    with tempfile.TemporaryDirectory(dir=sys.argv[1] if sys.argv[1:] else None) as name:
        times = []
        for size in (1_000_000, 10_000_000):
            files = Path(name) / str(size)
            in_own_process(write_shuffled_parquet, files, size, 0)
            times.append(in_own_process(ingest_and_test, files, files.with_suffix(".zarr")))
        show(
            "  ingest and test, times 1,000,000", f"{times[1] / times[0]:.1f}", "target: at most 13"
        )
        store_against_memory(Path(name) / "1000000.zarr")
