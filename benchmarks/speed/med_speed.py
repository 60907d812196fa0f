"""The speed of `med_test` in memory, against yardsticks timed in the same run.

python -m benchmarks med_speed [--instructions avx2|native] [PART ...]
"""

import argparse
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import dcor
import numpy as np

from benchmarks.common.measuring import (
    best_time,
    example,
    show,
    show_machine,
    standard_test,
    use_instructions,
)
from benchmarks.common.plain_pairs import plain_pair_sums

PBC = Path(__file__).parents[2] / "examples" / "data" / "pbcseq.csv"
FLOPS_FOR_EACH_TERM = 9


def small_cohort() -> None:
    cohort = example(200)
    seconds = best_time(lambda: standard_test(cohort, bandwidth=None, grid=None), 50)
    show("200 subjects, with the default bandwidth and grid", f"{seconds:.3f} s")


def against_dcor() -> None:
    cohort = example(1000)
    standard_test(cohort)
    ours = best_time(lambda: standard_test(cohort), 10)
    in_x = np.repeat(cohort["group"].values == "x", cohort["rowsize"].values)
    x, y = cohort["value"].values[in_x], cohort["value"].values[~in_x]
    dcor.homogeneity.energy_test(x[:10], y[:10], num_resamples=1)
    theirs = best_time(lambda: dcor.homogeneity.energy_test(x, y, num_resamples=99), 1) * 999 / 99
    show("1,000 subjects", f"{ours:.3f} s")
    show("  dcor on the pooled readings, scaled from 99 permutations", f"{theirs:.0f} s")
    show("  times faster than dcor", f"{theirs / ours:.0f}", "target: at least 300")


def against_arithmetic() -> None:
    matrix = np.random.default_rng(0).random((3000, 3000))
    rate = 2 * len(matrix) ** 3 / best_time(lambda: matrix @ matrix, 5)
    cohort = example(100_000)
    times = cohort["time"].values
    terms = sum(np.count_nonzero(abs(times - t) < 0.2) for t in np.linspace(0, 1, 51)) * 999
    floor = FLOPS_FOR_EACH_TERM * terms / rate
    # In turn, so that a busy host slows both alike.
    nulls = "permutation", "bootstrap", "asymptotic"
    calls = [partial(standard_test, cohort, method=name) for name in nulls]
    runs = [[best_time(call, 1) for call in calls] for _ in range(8)]
    seconds, bootstrap, asymptotic = np.min(runs, axis=0)
    show("100,000 subjects", f"{seconds:.2f} s")
    show(f"  arithmetic floor, at {rate / 1e9:.0f} GFLOP/s", f"{floor:.2f} s")
    show("  times the floor", f"{seconds / floor:.2f}", "target: at most 3.5; aim: 1.5")

    show(
        "  bootstrap, times the permutation test", f"{bootstrap / seconds:.2f}", "target: at most 2"
    )
    show("  asymptotic, times the same", f"{asymptotic / seconds:.2f}", "target: 0.6; aim: 0.4")
    unequal = best_time(lambda: standard_test(cohort, bandwidth=(0.19, 0.2)), 2)
    show("  unequal bandwidths, times equal ones", f"{unequal / seconds:.2f}")
    defaults = best_time(lambda: standard_test(cohort, bandwidth=None, grid=None))
    show("  with the default bandwidth and grid", f"{defaults:.2f} s")
    tied = cohort.assign(value=(cohort["value"] / cohort["value"].std() * 10).round())
    distinct, rounded = len(np.unique(tied["value"])), best_time(lambda: standard_test(tied))
    show(f"  rounded to {distinct} distinct values, times unrounded", f"{rounded / seconds:.2f}")


def at_a_million() -> None:
    cohort = example(100_000)
    standard_test(cohort)
    # Ten small runs against one large, in turn, so that a busy host slows both alike.
    large, pairs = example(1_000_000), []
    for _ in range(3):
        ten = best_time(lambda: [standard_test(cohort) for _ in range(10)], 1)
        pairs.append((ten / 10, best_time(lambda: standard_test(large), 1)))
    tenth, million = np.mean(pairs, axis=0)
    show("1,000,000 subjects", f"{million:.1f} s")
    show("  times 100,000", f"{million / tenth:.1f}", "target: at most 13")


def pairs_against_numpy() -> None:
    standard_test(example(100), engine="pairs")
    for size in (1000, 3000):
        cohort = example(size)
        ours = best_time(lambda: standard_test(cohort, engine="pairs"), 2)  # noqa: B023
        plain = best_time(lambda: plain_pair_sums(cohort), 1)  # noqa: B023
        show(f"pairs engine, {size:,} subjects", f"{ours:.1f} s")
        show("  times plain NumPy", f"{ours / plain:.2f}", "target: at most 1")


def start_up() -> None:
    def run(*arguments: str, **settings: str) -> None:
        line = [sys.executable, *arguments]
        subprocess.run(line, check=True, capture_output=True, env=os.environ | settings)

    def first_run() -> None:
        with tempfile.TemporaryDirectory() as empty:
            run("-m", "xmed", "test", str(PBC), *columns, NUMBA_CACHE_DIR=empty)

    columns = ["--subject", "id", "--time", "day", "--value", "protime", "--group", "trt"]
    command = best_time(lambda: run("-m", "xmed", "test", str(PBC), *columns), 6)
    imports = best_time(lambda: run("-c", "import xarray, dask.array, numba"), 6)
    show("xmed test on PBC, first run, which compiles", f"{best_time(first_run):.2f} s")
    show("xmed test on PBC, second run", f"{command:.2f} s")
    show(
        "  times importing xarray, dask.array, numba",
        f"{command / imports:.2f}",
        "target: at most 2",
    )


PARTS = {
    "small": small_cohort,
    "dcor": against_dcor,
    "floor": against_arithmetic,
    "million": at_a_million,
    "pairs": pairs_against_numpy,
    "start": start_up,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; default: all")
    parser.add_argument("--instructions", choices=["avx2", "native"], default="native")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    use_instructions(given.instructions)
    show_machine()
    for name in given.parts or PARTS:
        PARTS[name]()
