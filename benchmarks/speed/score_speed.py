"""The score test's speed: in memory, from a store on two 2 GB workers, and as a screen.

python -m benchmarks score_speed [memory] [store] [screen] [--share 0.1]

`store` needs about 5 GB of disk. With `--share`, `store` and `screen` take that share of their
subjects and codes. Times in brackets are CPU time, summed over the cores.
"""

import argparse
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import statsmodels.api as sm
import xarray as xr

import xmed
from benchmarks.common.measuring import example, show, show_machine
from benchmarks.speed import screening
from benchmarks.speed.med_scale import in_own_process, peak_memory, process_id, workers
from benchmarks.validity.score_power import spline_by_group

FIVE = ["age", "bmi", "income", "visits", "sex"]


def with_covariates(n: int) -> xr.Dataset:
    rng = np.random.default_rng(1)
    numbers = rng.uniform(20, 90, n), rng.normal(27, 4, n), rng.lognormal(size=n), rng.poisson(9, n)
    columns = (*numbers, rng.choice(np.array(["f", "m"], object), n))
    return example(n).assign({name: ("subject", x) for name, x in zip(FIVE, columns, strict=True)})


def cpu_time() -> float:
    """Of this process and its workers."""
    own = psutil.Process()
    return sum(sum(each.cpu_times()[:2]) for each in (own, *own.children(recursive=True)))


def timed(what: str, work: Callable[[], Any], repeats: int = 1) -> float:
    """Show and give the shortest of the runs."""
    runs = []
    for _ in range(repeats):
        cpu, start = cpu_time(), time.perf_counter()
        work()
        runs.append((time.perf_counter() - start, cpu_time() - cpu))
    show(what, f"{min(runs)[0]:.3g} s", f"({min(runs)[1]:.3g} s)")
    return min(runs)[0]


def memory(_: float) -> None:
    cohort, small = with_covariates(100_000), example(10_000)
    score = partial(xmed.score_test, value="value", group="group")
    permuted = timed("100,000 subjects, med_test", lambda: cohort.xmed.test("value", "group"), 3)
    for name, adjust in (("score_test", None), ("with five covariates", FIVE)):
        seconds = timed(f"  {name}", partial(score, cohort, adjust=adjust), 5)
        show("    times as fast as med_test", f"{permuted / seconds:.1f}")
    warnings.simplefilter("ignore", sm.tools.sm_exceptions.ConvergenceWarning)
    subjects = np.arange(10_000).repeat(small["rowsize"].values)
    model = partial(sm.MixedLM, small["value"].values, spline_by_group(small), subjects)
    mixed = timed("10,000 subjects, MixedLM with a spline by group", lambda: model().fit())
    seconds = timed("  score_test", partial(score, small), 5)
    show("    times as fast", f"{mixed / seconds:.0f}", "target: at least 30")


def on_workers(store: Path, calls: dict[str, Callable[[xr.Dataset], Any]]) -> list[float]:
    with workers(2) as client, tempfile.TemporaryDirectory() as folder:
        with_covariates(20_000).xmed.to_zarr(f"{folder}/warm.zarr")
        xmed.score_test(xmed.open_cohort(f"{folder}/warm.zarr"), "value", "group", adjust=FIVE)
        before = client.run(process_id)
        times = [
            timed(name, lambda call=call: call(xmed.open_cohort(store)))
            for name, call in calls.items()
        ]
        show("  client's peak memory, with the scheduler", f"{peak_memory():.2f} GB")
        show("  workers' peak memory", f"{max(client.run(peak_memory).values()):.2f} GB")
        show("  workers restarted", str(client.run(process_id) != before), "target: False")
    return times


def write_subjects(store: Path, n: int) -> None:
    with_covariates(n).xmed.to_zarr(store, overwrite=True)


def store(share: float) -> None:
    test, times = partial(xmed.score_test, value="value", group="group", adjust=FIVE), []
    with tempfile.TemporaryDirectory() as folder:
        for n in (int(share * 1e6), int(share * 1e7)):
            in_own_process(write_subjects, path := Path(folder) / "cohort.zarr", n)
            times += in_own_process(on_workers, path, {f"{n:,} subjects, five covariates": test})
    show("  times the smaller cohort's", f"{times[1] / times[0]:.1f}", "target: at most 13")


def write_codes(folder: Path, codes: int) -> None:
    """The codes of screening.py. A quarter of them also differ by a second grouping."""
    for code in range(codes):
        table = screening.readings_of(code).eval("other = id // 2 % 2").assign(code=f"lab{code}")
        table["value"] += 0.2 * (code < codes / 4) * table["other"]
        table.to_parquet(folder / f"{code}.parquet")
    columns = screening.COLUMNS | {"code": "code", "covariates": ["group", "other"]}
    xmed.ingest(f"{folder}/*.parquet", folder / "events.zarr", **columns)


def screen(share: float) -> None:
    by_score = partial(xmed.screen, method="score")
    calls = {
        "screen by permutations, four codes differ": partial(xmed.screen, group="group", rng=0),
        "  by the score test": partial(by_score, group="group"),
        "  the same, a quarter of the codes differ": partial(by_score, group="other"),
    }
    with tempfile.TemporaryDirectory() as folder:
        in_own_process(write_codes, Path(folder), int(share * screening.CODES))
        permuted, few, many = in_own_process(on_workers, Path(folder) / "events.zarr", calls)
    show("  score test against permutations", f"{few / permuted:.2f}", "target: at most 1")
    show("  a quarter against four", f"{many / few:.2f}", "target: about 1")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (memory, store, screen)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=parts, metavar="PART")
    parser.add_argument("--share", type=float, default=1)
    options = parser.parse_args()
    show_machine()
    for chosen in options.parts:
        in_own_process(parts[chosen], options.share)  # a child inherits its parent's peak memory
