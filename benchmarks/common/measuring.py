"""What the benchmarks share."""

import os
import platform
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding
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


def use_instructions(name: str) -> None:
    """Start this script again, with Numba, NumPy and OpenBLAS held to "avx2" or left "native"."""
    if os.environ.get("XMED_BENCHMARK_INSTRUCTIONS") == name:
        return
    overrides = ("NUMBA_CPU_", "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "NPY_DISABLE_CPU_FEATURES")
    environment = {key: text for key, text in os.environ.items() if not key.startswith(overrides)}
    if name == "avx2":
        if "+avx2" not in binding.get_host_cpu_features().flatten():
            sys.exit("This processor has no AVX2.")
        found = np.show_config(mode="dicts")["SIMD Extensions"]["found"]
        environment |= {
            "NUMBA_CPU_NAME": "x86-64-v3",
            "NUMBA_CPU_FEATURES": "+avx2,+fma",
            "OPENBLAS_CORETYPE": "Haswell",
            "NPY_DISABLE_CPU_FEATURES": " ".join(n for n in found if "512" in n or "V4" in n),
        }
    environment["XMED_BENCHMARK_INSTRUCTIONS"] = name
    os.execve(sys.executable, sys.orig_argv, environment)


def show_machine() -> None:
    features = os.environ.get("NUMBA_CPU_FEATURES") or binding.get_host_cpu_features().flatten()
    known = {"+avx512f": "AVX-512", "+avx2": "AVX2", "+neon": "NEON"}
    loops = next((known[each] for each in known if each in features.split(",")), "the baseline")
    blas = {each.get("architecture") for each in threadpool_info()} - {None}
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, loops compiled for {loops}, "
        f"BLAS for {', '.join(blas) or 'an unknown target'}\n"
    )


def show(what: str, figure: str, target: str = "") -> None:
    print(f"{what:<58}{figure:>12}   {target}", flush=True)


def row(*cells: Any) -> None:
    texts = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print(f"| {' | '.join(texts)} |", flush=True)


def heading(*names: str) -> None:
    print(f"\n| {' | '.join(names)} |\n{'|---' * len(names)}|")
