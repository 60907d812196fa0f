"""Screens of a panel by each method, against an earlier release and a loop over MixedLM.

python -m benchmarks panel_speed [--release FOLDER] [--instructions avx2] [--outcomes 3000]

2,000 subjects have four visits and one covariate. FOLDER holds the package `xmed` of another
version, which screens the same numbers. The slower contenders get the first few
outcomes only. Times are for one outcome: on the clock with Dask's threads, and of the processor.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import xmed

SUBJECTS, VISITS = 2000, 4
CASES = [(visits, missing) for missing in (0.0, 0.1) for visits in ("scheduled", "irregular")]


def panel(visits: str, missing: float, n_outcomes: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The samples, and [outcome, sample] values. One outcome in twenty is shifted."""
    rng = np.random.default_rng(0)
    subjects = pd.DataFrame({"group": rng.integers(2, size=SUBJECTS)}).rename_axis("id")
    subjects["age"] = rng.normal(60, 10, SUBJECTS)
    table = subjects.loc[subjects.index.repeat(VISITS)].reset_index()
    jitter = rng.uniform(0, 1, len(table)) * (visits == "irregular")
    table["time"] = np.tile(np.arange(VISITS), SUBJECTS) + jitter
    values = np.empty((n_outcomes, len(table)))
    for index, own in enumerate(values):
        own[:] = rng.normal(size=len(table)) + rng.normal(size=SUBJECTS).repeat(VISITS)
        own += 0.02 * table["age"].to_numpy() + 0.3 * (index % 20 == 0) * table["group"].to_numpy()
        own[rng.random(len(table)) < missing] = np.nan
    return table, values


def timed(work: Callable[[], object], n_outcomes: int) -> list[float]:
    """Milliseconds for each outcome, on the clock and of the processor."""
    starts = time.perf_counter(), time.process_time()
    work()
    stops = time.perf_counter(), time.process_time()
    return [1000 * (stop - start) / n_outcomes for start, stop in zip(starts, stops, strict=True)]


def time_screen(visits: str, missing: float, n_outcomes: int, shape: str, method: str) -> list:
    table, values = panel(visits, missing, n_outcomes)
    names = {"subject": "id", "time": "time", "values": "y", "covariates": ["group", "age"]}
    cohort = xmed.from_dataframe(table.assign(y=0.0), **names).drop_vars("y")
    n_few = min(1000 if method == "score" else 20, n_outcomes)  # enough to go in batches
    if shape == "array":
        cohort = cohort.assign(y=(("obs", "protein"), np.ascontiguousarray(values.T)))
        few = cohort.isel(protein=slice(n_few))
    else:
        cohort = cohort.assign({f"y{index}": ("obs", own) for index, own in enumerate(values)})
        few = cohort.drop_vars([f"y{index}" for index in range(n_few, n_outcomes)])
    options = {"rng": 0} if method == "permutation" else {"adjust": "age"}
    screen = partial(xmed.screen, group="group", method=method, **options)
    screen(few)  # so that compiling is not timed
    return timed(partial(screen, cohort), n_outcomes)


def time_release(folder: str, *arguments: object) -> list[float]:
    command = [sys.executable, __file__, "--only", json.dumps(arguments)]
    # Older versions cannot hold BLAS to one thread by themselves, with threadpoolctl 3.8.
    environment = os.environ | {"PYTHONPATH": folder, "OPENBLAS_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output(command, cwd=folder, env=environment))


def time_mixed_model(visits: str, missing: float, n_outcomes: int) -> list[float]:
    from statsmodels.formula.api import mixedlm

    table, values = panel(visits, missing, n_outcomes)

    def loop() -> None:
        for own in values:
            mixedlm("y ~ time + age + group", table.assign(y=own).dropna(), groups="id").fit()

    return timed(loop, n_outcomes)


def main(given: argparse.Namespace) -> None:
    from benchmarks.common.measuring import show, show_machine, use_instructions

    def line(what: str, times: list[float], note: str = "") -> None:
        show(f"  {what}", f"{times[0]:.2f} ms", f"processor {times[1]:.2f} ms{note}")

    use_instructions(given.instructions)
    show_machine()
    some = max(given.outcomes // 10, 1)
    for case in CASES:
        print(f"{case[0]} visits, {case[1]:.0%} of each outcome missing")
        trials = [("score", "array", given.outcomes), ("score", "columns", given.outcomes)]
        for method, shape, count in trials + [("estimate", "array", some)] * (not given.score_only):
            times, note = time_screen(*case, count, shape, method), ""
            if given.release:
                released = time_release(given.release, *case, count, shape, method)
                note = "; {:.1f} and {:.1f} times as fast".format(*np.divide(released, times))
            line(f"{method}, as {shape}", times, note)
        if not given.score_only:
            line("med_test", time_screen(*case, some, "array", "permutation"))
            line("statsmodels' MixedLM, random intercept", time_mixed_model(*case, 2))


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--release")
    parser.add_argument("--instructions", choices=["native", "avx2"], default="native")
    parser.add_argument("--outcomes", type=int, default=3000)
    parser.add_argument("--score-only", action="store_true")
    parser.add_argument("--only", help="one timing, as the other version is asked for it")
    given = parser.parse_args()
    warnings.simplefilter("ignore", xmed.XmedWarning)
    if given.only:
        print(json.dumps(time_screen(*json.loads(given.only))))
    else:
        main(given)
