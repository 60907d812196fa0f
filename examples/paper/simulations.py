"""The paper's Tables 1 and 2, and the statistic's convergence. Run k uses seed k."""

from collections.abc import Iterable
from concurrent.futures import Executor
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr
from fpca import fpca_pvalues
from scipy.stats import foldnorm

import xmed

SETTINGS = list(product([(100, 70), (150, 130)], [(0, 0), (0.2, 0.2), (0.05, 0.25)]))
PAPER = {
    "size": [0.05, 0.04, 0.058, 0.054, 0.046, 0.056],
    "FPCA": [0, 0.004, 0.006, 0.002, 0.002, 0],
    "dense": [0.998, 0.866, 0.76, 1, 1, 0.998],
    "sparse": [0.806, 0.53, 0.412, 0.998, 0.946, 0.786],
}
PERMUTATIONS = 199  # the paper's S = 200 counts the observed labelling
DENSE_TIMES = 51
SHIFT = 1.0


def med_pvalue(cohort: xr.Dataset, sigma: tuple, seed: int) -> float:
    return cohort.xmed.test(
        "value",
        "group",
        bandwidth=0.2,
        grid=np.linspace(0, 1, 51),
        noise="equal" if sigma[0] == sigma[1] else "augment",
        n_resamples=PERMUTATIONS,
        rng=seed,
    ).pvalue


def null_run(sizes: tuple, sigma: tuple, seed: int) -> tuple[float, ...]:
    cohort = xmed.simulate(*sizes, example=1, sigma=sigma, rng=seed)
    baseline = fpca_pvalues(cohort, sigma[0] != sigma[1], PERMUTATIONS, seed)
    return med_pvalue(cohort, sigma, seed), *baseline


def alternative_run(sizes: tuple, sigma: tuple, seed: int) -> tuple[float, ...]:
    designs = {"visits": DENSE_TIMES, "dense": True}, {"visits": (2, 10)}
    cohorts = (xmed.simulate(*sizes, example=2, sigma=sigma, rng=seed, **each) for each in designs)
    return tuple(med_pvalue(cohort, sigma, seed) for cohort in cohorts)


def rejection_rates(pvalues: Iterable[tuple[float, ...]]) -> list[str]:
    rejected = np.array(list(pvalues)) <= 0.05
    rates = rejected.mean(axis=0)
    return [f"{rate:.3f} ± {np.sqrt(rate * (1 - rate) / len(rejected)):.3f}" for rate in rates]


def _table(run: object, columns: list[str], pool: Executor, replications: int) -> pd.DataFrame:
    rows = [
        rejection_rates(pool.map(partial(run, *setting), range(replications), chunksize=10))
        for setting in SETTINGS
    ]
    index = pd.MultiIndex.from_tuples(
        [tuple(map(str, s)) for s in SETTINGS], names=["n, m", "sigma"]
    )
    return pd.DataFrame(rows, index, columns)


def size_table(pool: Executor, replications: int) -> str:
    table = _table(null_run, ["MED", "FPCA by group", "FPCA pooled"], pool, replications)
    table.insert(1, "paper's MED", PAPER["size"])
    table["paper's FPCA"] = PAPER["FPCA"]
    return f"Table 1: size in {replications} runs\n{table.to_string()}"


def power_table(pool: Executor, replications: int) -> str:
    table = _table(alternative_run, ["dense", "sparse"], pool, replications)
    table.insert(1, "paper's dense", PAPER["dense"])
    table["paper's sparse"] = PAPER["sparse"]
    return (
        f"Table 2: power in {replications} runs; dense is {DENSE_TIMES} times\n{table.to_string()}"
    )


def shifted_statistic(n: int, seed: int) -> float:
    cohort = xmed.simulate(n, n, rng=seed)
    in_y = np.repeat(cohort["group"].values == "y", cohort["rowsize"].values)
    cohort["value"] += SHIFT * in_y
    return cohort.xmed.test("value", "group", domain=(0, 1), n_resamples=1, rng=seed).statistic


def convergence(pool: Executor, replications: int) -> str:
    """In Example 1 every X(t) is N(0, 1), so a shift gives an energy distance in closed form."""
    between, within = (foldnorm.mean(gap / np.sqrt(2), scale=np.sqrt(2)) for gap in (SHIFT, 0))
    truth, sizes = 2 * (between - within), [50, 200, 800, 3200]
    errors = (
        np.array(
            [
                list(pool.map(partial(shifted_statistic, n), range(replications), chunksize=10))
                for n in sizes
            ]
        )
        - truth
    )
    rmse = np.sqrt((errors**2).mean(axis=1))
    table = pd.DataFrame({"n = m": sizes, "bias": errors.mean(axis=1), "RMSE": rmse})
    table["error of RMSE"] = (errors**2).std(axis=1) / np.sqrt(replications) / (2 * rmse)
    slope = np.polyfit(np.log(sizes), np.log(rmse), 1)[0]
    return (
        f"Convergence to the true MED, {truth:.4f}, in {replications} runs\n"
        f"{table.round(4).to_string(index=False)}\nThe RMSE falls as n^{slope:.2f}"
    )
