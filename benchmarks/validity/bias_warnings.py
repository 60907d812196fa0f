"""How often the warnings of dropout and of unlike baselines come, and med_test's pairs reject.

python -m benchmarks bias_warnings [TABLE ...] [--runs 1000]

The tables are visits, baseline and pairs. All of them take about six minutes on one core.
"""

import argparse
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import dask
import numpy as np
import xarray as xr
from scipy.special import expit

import xmed
from benchmarks.cohorts import NULL, as_cohort

Maker = Callable[[np.random.Generator], xr.Dataset]


def dropout(
    rng: np.random.Generator, n: int = 200, odds: Any = (-1.2, -3.0), pull: float = 1.2
) -> xr.Dataset:
    """Alike arms, six visits. After the first, the log odds of leaving rise `pull` for each SD."""
    in_x, planned = rng.random(n) < 0.5, np.arange(6.0)
    covariance = 0.5 + 0.5 * 0.7 ** np.abs(np.subtract.outer(planned, planned))
    own = rng.normal(size=(n, 6)) @ np.linalg.cholesky(covariance).T
    leaves = rng.random(own.shape) < expit(np.where(in_x, *odds)[:, None] + pull * own)
    leaves[:, 0], leaves[:, -1] = False, True
    visits = leaves.argmax(axis=1) + 1
    seen, times = planned < visits[:, None], np.tile(planned, (n, 1))
    return as_cohort(visits, times[seen], (own - 0.3 * times)[seen], in_x)


def recalled(rng: np.random.Generator, n: int = 200) -> xr.Dataset:
    """Alike groups followed for a year. In x, each SD of a value shortens the next wait by 45%."""
    in_x, level = rng.random(n) < 0.5, rng.normal(0, 0.8, (n, 1))
    values = level + rng.normal(0, 0.6, (n, 60))
    waits = rng.exponential(0.2, values.shape) * np.exp(-0.6 * values.clip(-2, 2) * in_x[:, None])
    times = waits.cumsum(axis=1) - waits + rng.uniform(0, 0.1, (n, 1))
    return as_cohort((times < 1).sum(axis=1), times[times < 1], values[times < 1], in_x)


def parallel(rng: np.random.Generator, gap: float = 0.7, wards: int = 0) -> xr.Dataset:
    """600 subjects at five visits, in groups that stay `gap` apart. Whole `wards` are in one."""
    ward = rng.integers(0, wards, 600) if wards else np.arange(600)
    in_x = (rng.random(600) < 0.5)[ward]
    level = rng.normal(size=600) + gap * in_x + rng.normal(0, 0.7 * bool(wards), 600)[ward]
    values = level[:, None] + rng.normal(0, 0.8, (600, 5))
    return as_cohort(np.full(600, 5), np.tile(np.arange(5.0), 600), values.ravel(), in_x, ward=ward)


def brief_third_group(rng: np.random.Generator) -> xr.Dataset:
    """Alike groups of 100 on a steep trend: for ten years, at five fixed times, and for two."""
    group, place = np.arange(300) % 3, rng.random((300, 6))
    times = np.choose(group[:, None], [10 * place, 2.5 * np.round(4 * place), 2 * place])
    values = 3 * times + rng.normal(0, 0.8, (300, 1)) + rng.normal(0, 0.6, times.shape)
    cohort = as_cohort(np.full(300, 6), times.ravel(), values.ravel(), group == 0)
    return cohort.assign(group=("subject", group))


def cohorts(name: str, make: Maker, runs: int) -> Iterator[xr.Dataset]:
    return (make(np.random.default_rng([zlib.crc32(name.encode()), run])) for run in range(runs))


def table(heads: str, rows: Iterator[tuple[str, list[Any]]]) -> None:
    print(f"\n| {heads} |\n{'|---' * (heads.count('|') + 1)}|")
    for name, runs in rows:
        shares = " | ".join(f"{share:.3f}" for share in np.mean(runs, axis=0))
        print(f"| {name} | {len(runs):,} | {shares} |", flush=True)


def verdicts(result: Any, words: str) -> tuple[bool, bool, bool]:
    rejects, warns = result.pvalue <= 0.05, any(words in each for each in result.warnings)
    return rejects, warns, rejects and not warns


def visits(runs: int) -> None:
    studies = {
        "Dropout after high values, more in one arm": (dropout, runs),
        "The same, 1,000 subjects": (partial(dropout, n=1000), runs // 5),
        "The same, 60 subjects": (partial(dropout, n=60), runs // 2),
        "High values bring one group back sooner": (recalled, runs // 5),
        "Dropout at random, more in one arm": (partial(dropout, pull=0), runs),
        "Dropout after high values, alike in both arms": (
            partial(dropout, odds=(-2, -2)),
            runs // 2,
        ),
        "A trend, and short follow-up in one group": (NULL["trend, short follow-up"], runs // 2),
    }
    tests = {
        "score": xmed.score_test,
        "bootstrap": partial(xmed.med_test, method="bootstrap", n_resamples=99, rng=0),
    }
    for label, test in tests.items():
        chosen = studies.items() if label == "score" else list(studies.items())[:1]
        rows = (
            (name, [verdicts(test(c, "value", "group"), "estimate") for c in cohorts(name, *own)])
            for name, own in chosen
        )
        table(f"Cohort ({label}) | Runs | Rejects | Warns | Rejects with no warning", rows)


def baseline(runs: int) -> None:
    studies = {
        "Groups that stay 0.7 apart": (parallel, None),
        "A randomised trial": (partial(parallel, gap=0), None),
        "A trial of 40 randomised wards": (partial(parallel, gap=0, wards=40), "ward"),
    }
    test = partial(xmed.score_test, value="value", group="group", adjust="baseline")
    rows = (
        (
            name,
            [
                verdicts(test(c, cluster=ward), "baseline differs")
                for c in cohorts(name, make, runs)
            ],
        )
        for name, (make, ward) in studies.items()
    )
    table("Cohort | Runs | Rejects | Warns | Rejects with no warning", rows)


def pairs(runs: int) -> None:
    name, found = "A brief third group", []
    for run, cohort in enumerate(cohorts(name, brief_third_group, runs)):
        result = xmed.med_test(
            cohort, "value", "group", method="bootstrap", n_resamples=99, rng=run
        )
        found.append(np.array([result.pvalue, *result.pairwise["pvalue"]]) <= 0.05)
    table("Cohort | Runs | All three | 0 and 1 | 0 and 2 | 1 and 2", iter([(name, found)]))


if __name__ == "__main__":
    TABLES = {"visits": visits, "baseline": baseline, "pairs": pairs}
    parser = argparse.ArgumentParser()
    parser.add_argument("tables", nargs="*", default=list(TABLES))
    parser.add_argument("--runs", type=int, default=1000)
    options = parser.parse_args()
    warnings.simplefilter("ignore", xmed.XmedWarning)
    dask.config.set(scheduler="synchronous")
    for each in options.tables:
        TABLES[each](options.runs)
