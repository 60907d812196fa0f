"""A screen of 200 codes over 100,000 subjects from a store, against 200 separate tests.

python -m benchmarks screening

Each code is held by 5% to 55% of the subjects, with 2 to 10 readings each. Four codes are shifted.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import xmed
from benchmarks.common.measuring import show, show_machine
from benchmarks.speed.med_scale import in_own_process, peak_memory, workers

SUBJECTS, CODES, SHIFTED = 100_000, 200, 4


def readings_of(code: int) -> pd.DataFrame:
    rng = np.random.default_rng(code)
    ids = np.flatnonzero(rng.random(SUBJECTS) < rng.uniform(0.05, 0.55))
    cohort = xmed.simulate(len(ids) - 1, 1, rng=rng)
    ids = np.repeat(ids, cohort["rowsize"].values)
    value = cohort["value"].values + 0.2 * (code < SHIFTED) * (ids % 2)
    return pd.DataFrame(
        {"id": ids, "time": cohort["time"].values, "value": value, "group": ids % 2}
    )


COLUMNS = {"subject": "id", "time": "time", "values": "value", "covariates": "group"}


def write_store(folder: Path) -> None:
    for code in range(CODES):
        readings_of(code).assign(code=f"lab{code}").to_parquet(folder / f"{code}.parquet")
    xmed.ingest(f"{folder}/*.parquet", folder / "events.zarr", code="code", **COLUMNS)


def screen_on_workers(store: Path) -> tuple[float, dict[str, float]]:
    with workers(2) as client:
        start = time.perf_counter()
        cohort = xmed.open_cohort(store)
        result = xmed.screen(cohort, group="group", rng=0)
        seconds = time.perf_counter() - start
        show(f"screen of {cohort.sizes['obs']:,} readings on two workers", f"{seconds:.1f} s")
        show(
            "  workers' peak memory", f"{max(client.run(peak_memory).values()):.2f} GB", "target: 2"
        )
    show("  median resamples", f"{result['n_resamples'].median().item():.0f}")
    show("  codes that survive Holm's adjustment", str(int((result["pvalue_holm"] <= 0.05).sum())))
    return seconds, result["statistic"].to_series().to_dict()


def separate_tests() -> tuple[float, dict[str, float]]:
    xmed.simulate(50, 50).xmed.test("value", "group")
    seconds, statistics = 0.0, {}
    for code in range(CODES):
        cohort = xmed.from_dataframe(readings_of(code), **COLUMNS)
        start = time.perf_counter()
        statistics[f"lab{code}"] = xmed.med_test(cohort, "value", "group", rng=0).statistic
        seconds += time.perf_counter() - start
    return seconds, statistics


if __name__ == "__main__":
    show_machine()
    with tempfile.TemporaryDirectory() as name:
        in_own_process(write_store, Path(name))
        # Before and after, so that a busy host slows both sides alike.
        before, screened = in_own_process(screen_on_workers, Path(name) / "events.zarr")
        separate, alone = separate_tests()
        after, _ = in_own_process(screen_on_workers, Path(name) / "events.zarr")
    share = (before + after) / 2 / separate
    show("200 tests in memory, 999 permutations each", f"{separate:.1f} s")
    show("  the screen's share of that time", f"{share:.2f}", "target: at most 0.5")
    difference = max(abs(alone[name] - screened[name]) for name in alone)
    show("  largest difference between their statistics", f"{difference:.1e}")
