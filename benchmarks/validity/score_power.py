"""The power of the score test and its peers, at level 0.05.

OPENBLAS_NUM_THREADS=1 python -m benchmarks score_power [RUNS]

With the default 500 runs it takes about two minutes on one core.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import dask
import numpy as np
import statsmodels.api as sm
import xarray as xr
from scipy import stats
from scipy.interpolate import BSpline

import xmed
from benchmarks.cohorts import POWER, design_of

SPLINE_TERMS = 6
PEERS = ("Mann-Whitney on subjects' means", "Random intercept, spline by group", "`med_test`")
NOT_VALID = {"trend, early visits, shift": PEERS[:2], "confounded, shift": PEERS}


def spline_by_group(cohort: xr.Dataset) -> np.ndarray:
    """A cubic spline of time, with knots at its quantiles, and then the same for group x alone."""
    time = cohort["time"].values
    knots = np.pad(np.quantile(time, np.linspace(0, 1, SPLINE_TERMS - 2)), 3, "edge")
    spline = BSpline.design_matrix(time, knots, 3).toarray()
    in_x = np.repeat(cohort["group"].values == "x", cohort["rowsize"].values)
    return np.hstack([spline, spline * in_x[:, None]])


def subject_means(cohort: xr.Dataset, columns: np.ndarray) -> np.ndarray:
    visits = cohort["rowsize"].values
    return (np.add.reduceat(columns, np.cumsum(visits) - visits).T / visits).T


def mann_whitney(cohort: xr.Dataset) -> float:
    means, in_x = subject_means(cohort, cohort["value"].values), cohort["group"].values == "x"
    return stats.mannwhitneyu(means[in_x], means[~in_x]).pvalue


def random_intercept(cohort: xr.Dataset) -> float:
    """By generalised least squares, with variances from moments and a cluster-robust Wald test."""
    visits = cohort["rowsize"].values
    table = np.column_stack([cohort["value"].values, spline_by_group(cohort)])
    left = table[:, 0] - table[:, 1:] @ np.linalg.lstsq(table[:, 1:], table[:, 0])[0]
    within = np.sum((left - subject_means(cohort, left).repeat(visits)) ** 2) / (visits - 1).sum()
    between = max(left.var() - within, 0)
    pull = 1 - np.sqrt(within / (within + visits * between))
    table -= (pull[:, None] * subject_means(cohort, table)).repeat(visits, axis=0)
    clusters = {"groups": np.arange(len(visits)).repeat(visits)}
    fit = sm.OLS(table[:, 0], table[:, 1:]).fit(cov_type="cluster", cov_kwds=clusters)
    return float(fit.wald_test(np.eye(2 * SPLINE_TERMS)[SPLINE_TERMS:], scalar=True).pvalue)


def med_test(cohort: xr.Dataset) -> float:
    return xmed.med_test(cohort, "value", "group", n_resamples=199, rng=0).pvalue


def score_test(cohort: xr.Dataset) -> float:
    return xmed.score_test(cohort, "value", "group", **design_of(cohort)).pvalue


def example_2(seed: Any) -> xr.Dataset:
    return xmed.simulate(100, 70, example=2, rng=np.random.default_rng(seed))


def power(test: Callable[[xr.Dataset], float], cohorts: list[xr.Dataset]) -> str:
    return f"{np.mean([test(cohort) <= 0.05 for cohort in cohorts]):.2f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", xmed.XmedWarning)
    dask.config.set(scheduler="sync")
    runs = int(sys.argv[1]) if sys.argv[1:] else 500
    tests = dict(zip(PEERS, (mann_whitney, random_intercept, med_test), strict=True))
    tests["`score_test`"] = score_test
    print(f"| Cohort | {' | '.join(tests)} |\n{'|---' * (1 + len(tests))}|")
    for row, (name, make) in enumerate({"the paper's Example 2": example_2, **POWER}.items()):
        cohorts = [make([row, run]) for run in range(runs)]
        cells = (
            "not valid"
            if peer in NOT_VALID.get(name, ())
            else power(test, cohorts[: runs * 2 // 5] if test is med_test else cohorts)
            for peer, test in tests.items()
        )
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
