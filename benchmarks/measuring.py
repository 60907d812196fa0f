"""What the benchmarks share."""

import os
import platform
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from threadpoolctl import threadpool_info

import xmed


def best_time(work: Callable[[], Any], repeats: int = 3) -> float:
    """The shortest of several runs, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def example(n_subjects: int) -> Any:
    """The paper's Example 1, in two equal groups."""
    return xmed.simulate(n_subjects // 2, n_subjects // 2, rng=0)


def standard_test(cohort: Any, **options: Any) -> xmed.Result:
    settings = {"bandwidth": 0.2, "grid": np.linspace(0, 1, 51), "rng": 0, **options}
    return xmed.med_test(cohort, "value", "group", **settings)


def show_machine() -> None:
    blas = {each.get("architecture") for each in threadpool_info()} - {None}
    print(f"{platform.machine()}, {os.cpu_count()} cores, BLAS kernel {', '.join(blas)}\n")


def show(what: str, figure: str, target: str = "") -> None:
    print(f"{what:<58}{figure:>12}   {target}", flush=True)
