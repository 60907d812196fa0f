"""How often the intervals of odds, risk and rate ratios hold the truth, and how often they warn.

OPENBLAS_NUM_THREADS=1 python -m benchmarks estimate_ratios [--runs 1000]

A subject's readings are joined by a normal copula, so that each has exactly the stated mean. The
true ratio is 1.5 at all times, given the covariate, and the mean rises over time. For the
interaction, half the subjects have half that ratio, and clusters hold both halves.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import dask
import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, logit, ndtr

import xmed
from benchmarks.common.measuring import heading, row

RATIO, VISITS = 1.5, 4


class Study(NamedTuple):
    n: int = 300
    mean: float = 0.25  # of a reading, in the reference group at the start
    irregular: bool = False  # and for counts, with unequal times at risk
    confounded: bool = False
    n_clusters: int = 0


STUDIES = {
    "plain": Study(),
    "irregular visits, unequal time at risk": Study(irregular=True),
    "confounded": Study(confounded=True),
    "30 clusters": Study(n_clusters=30),
    "an event in 5%": Study(mean=0.04),
    "an event in 1%": Study(mean=0.008),
    "20 subjects": Study(n=20),
}


def table_of(study: Study, scale: str, seed: int, interaction: float = 1.0) -> pd.DataFrame:
    rng, shape, ids = np.random.default_rng(seed), (study.n, VISITS), np.arange(study.n)[:, None]
    time = rng.uniform(0, 3, shape) if study.irregular else np.arange(VISITS) + 0.0 * ids
    ward, x = ids % (study.n_clusters or study.n), rng.uniform(-1, 1, ids.shape) * study.confounded
    treated = rng.random(ids.shape) < expit(2 * x) if study.confounded else ward % 2
    shared = rng.normal(size=study.n)[ward] * 0.1**0.5 + rng.normal(size=ids.shape) * 0.4**0.5
    level = ndtr(shared + rng.normal(size=shape) * 0.5**0.5)
    half = ids >= study.n / 2
    shift = np.log(RATIO / interaction**~half) * treated + 0.05 * time + 0.5 * x
    at_risk = rng.lognormal(0, 0.6 * study.irregular, shape)
    if scale == "rate":  # with a variance of mean + mean^2
        value = stats.nbinom.ppf(level, 1, 1 / (1 + study.mean * np.exp(shift) * at_risk))
    else:
        risk = expit(logit(study.mean) + shift) if scale == "odds" else study.mean * np.exp(shift)
        value = 1.0 * (level < risk)
    columns = {
        "id": ids,
        "t": time,
        "z": value,
        "g": treated,
        "x": x,
        "ward": ward,
        "at_risk": at_risk,
        "half": half,
    }
    return pd.DataFrame({k: np.broadcast_to(v, shape).ravel() for k, v in columns.items()})


def measured(study: Study, scale: str, by: str | None, seed: int) -> list[float]:
    """The table's columns, as 0 or 1."""
    table = table_of(study, scale, seed, 2 if by else 1)
    options = {
        "adjust": "x" if study.confounded else None,
        "cluster": "ward" if study.n_clusters else None,
        "offset": "at_risk" if scale == "rate" else None,
    }
    with warnings.catch_warnings(action="ignore"), dask.config.set(scheduler="sync"):
        cohort = xmed.from_dataframe(
            table, subject="id", time="t", values="z", covariates=[*table][3:]
        )
        try:
            result = xmed.estimate(cohort, "z", "g", scale=scale, by=by, **options)
        except xmed.InputError:
            return [*[np.nan] * 4, 1]
    rows, truth = (result.interaction, 2) if by else (result.table, RATIO)
    average, last = rows.eval(f"low <= {truth} <= high").iloc[[0, -1]]
    return [average, last, bool(result.warnings), not (average or result.warnings), 0]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--jobs", type=int)
    options = parser.parse_args()
    heading("Cohort", "Scale", "Average", "Last time", "Warns", "Misses unwarned", "Refuses")
    with ProcessPoolExecutor(options.jobs) as pool:
        for name, study in STUDIES.items():
            for scale, by in (("odds", None), ("risk", None), ("rate", None), ("rate", "half")):
                each = partial(measured, study, scale, by)
                found = np.array([*pool.map(each, range(options.runs), chunksize=10)], float)
                row(name, f"{scale}{', interaction' * bool(by)}", *np.nanmean(found, axis=0))
