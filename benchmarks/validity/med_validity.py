"""Size, power and accuracy by simulation. Run k of every study uses seed k for its data.

python -m benchmarks med_validity [STUDY ...] [--runs N] [--workers N] [--meds FOLDER]
"""

import argparse
import tempfile
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any
from unittest.mock import patch

import dask
import numpy as np
import pandas as pd
import xarray as xr

import xmed
from benchmarks.cohorts import NULL, POWER, between
from benchmarks.common.designs import (
    confounding_site,
    early_dropout,
    example,
    lognormal_lab,
    mistyped,
    shifted,
    shuffled_pbc,
    skewed_and_earlier,
    three_groups,
    three_on_a_trend,
    unequal_dependence,
    unequal_visits,
    unevenly_ordered_lab,
)
from xmed._med import nulls as bootstrap_null

LEVEL, BANDWIDTH, SHUFFLES = 0.05, 0.2, 20


def test(cohort: xr.Dataset, seed: int, **options: Any) -> xmed.Result:
    settings = {"bandwidth": BANDWIDTH, "domain": (0, 1), **options}
    return xmed.med_test(cohort, "value", "group", rng=seed, **settings)


# Measures: each turns a design and a seed into named outcomes of one run.


def both_methods(design: Callable, seed: int) -> dict[str, bool]:
    cohort = design(seed)
    permutation, bootstrap = test(cohort, seed), test(cohort, seed, method="bootstrap")
    return {
        "permutation rejects": permutation.pvalue <= LEVEL,
        "bootstrap rejects": bootstrap.pvalue <= LEVEL,
        "design warning": any("bootstrap" in warning for warning in permutation.warnings),
        "permutation flags an interval": bool(permutation.intervals),
        "bootstrap flags an interval": bool(bootstrap.intervals),
    }


def with_and_without(options: dict, design: Callable, seed: int) -> dict[str, bool]:
    cohort = design(seed)
    return {
        "plain rejects": test(cohort, seed).pvalue <= LEVEL,
        f"rejects with {options}": test(cohort, seed, **options).pvalue <= LEVEL,
    }


def with_defaults(design: Callable, seed: int) -> dict[str, bool]:
    result = xmed.med_test(design(seed), "value", "group", rng=seed)
    return {"rejects": result.pvalue <= LEVEL}


def followed(design: Callable, seed: int) -> dict[str, bool]:
    cohort, found = design(seed), {}
    for method in ("bootstrap", "permutation"):
        result = xmed.med_test(cohort, "value", "group", method=method, rng=seed)
        found[f"{method} rejects"] = result.pvalue <= LEVEL
        found[f"{method} flags an interval"] = bool(result.intervals)
        found[f"{method} warns"] = bool(result.warnings)
        if len(result.pairwise):
            found[f"{method} flags a pair"] = (result.pairwise["pvalue_holm"] <= LEVEL).any()
    # A given domain, here the pooled one, turns the allowances off.
    pooled = np.quantile(cohort["time"][cohort["value"].notnull()], [0, 1])
    plain = xmed.med_test(cohort, "value", "group", method="bootstrap", domain=pooled, rng=seed)
    return {**found, "bootstrap on all visits rejects": plain.pvalue <= LEVEL}


def weighted(design: Callable, seed: int) -> dict[str, bool]:
    cohort = design(seed)
    default = xmed.med_test(cohort, "value", "group", rng=seed)
    by_time = xmed.med_test(cohort, "value", "group", weighting="time", rng=seed)
    return {
        "rejects": default.pvalue <= LEVEL,
        "weighs by subjects": default.to_dataset().attrs["weighting"] == "subjects",
        "rejects with weighting='time'": by_time.pvalue <= LEVEL,
    }


def outlier_warning(design: Callable, seed: int) -> dict[str, bool]:
    result = xmed.med_test(design(seed), "value", "group", n_resamples=1, rng=seed)
    return {"warns of dominant readings": any("dominate" in each for each in result.warnings)}


def bootstrapped(design: Callable, seed: int) -> dict[str, bool]:
    result = xmed.med_test(design(seed), "value", "group", method="bootstrap", rng=seed)
    return {"rejects": result.pvalue <= LEVEL, "flags an interval": bool(result.intervals)}


def widened(design: Callable, seed: int) -> dict[str, bool]:
    cohort, found = design(seed), {}
    for constant in (0, 2.5, 5, 10):
        with patch.object(bootstrap_null, "WIDENING", constant):
            result = test(cohort, seed, method="bootstrap")
        found[f"flags an interval with 1 + {constant}/n"] = bool(result.intervals)
    return found


def augmented(design: Callable, seed: int) -> dict[str, bool]:
    result = xmed.med_test(design(seed), "value", "group", noise="augment", rng=seed)
    warned = any("Gaussian" in warning for warning in result.warnings)
    return {"rejects": result.pvalue <= LEVEL, "warns of heavy tails": warned}


def location(design: Callable, seed: int) -> dict[str, bool]:
    result = test(design(seed), seed)
    found = any(start <= 0.8 and stop >= 0.6 for start, stop in result.intervals)
    strays = any(a < 0.6 - BANDWIDTH - 1e-9 or b > 0.8 + BANDWIDTH for a, b in result.intervals)
    return {"found in [0.6, 0.8]": found, "and nowhere a bandwidth away": found and not strays}


def omnibus(design: Callable, seed: int) -> dict[str, bool]:
    result = test(design(seed), seed)
    flagged = result.pairwise["pvalue_holm"] <= LEVEL
    return {
        "omnibus rejects": result.pvalue <= LEVEL,
        "a against b flagged": flagged[0],
        "any pair flagged": flagged.any(),
    }


def screened(design: Callable, seed: int) -> dict[str, bool]:
    result = xmed.screen(design(seed), group="group", rng=seed)
    return {"raw p <= 0.05": result["pvalue"].item() <= LEVEL}


def noise_error(sigma: float, seed: int) -> dict[str, float]:
    estimate = xmed.noise_variance(example(seed, sigma=sigma), "value", "group").sel(group="x")
    return {"RMSE": (float(estimate) - sigma**2) ** 2}


FOLLOW_UP = {
    "trend, short follow-up": NULL["trend, short follow-up"],
    "trend, early visits": NULL["trend, early visits"],
    "trend, late enrolment": partial(NULL["plain"], trend=3, schedule=between(0.4, 1)),
    "trend, early dropout": early_dropout,
    "trend, skewed, shorter follow-up": skewed_and_earlier,
}
SHIFTED_EARLY = POWER["trend, early visits, shift"]

STUDIES: dict[str, dict[str, Callable]] = {
    "pbc": {
        "PBC shuffled": partial(with_defaults, partial(shuffled_pbc, shift=0)),
        "PBC shuffled, 0.5 added": partial(with_defaults, partial(shuffled_pbc, shift=0.5)),
    },
    "methods": {
        "Example 1": partial(both_methods, example),
        "1-3 against 6-12 visits": partial(both_methods, unequal_visits),
        "constant curves against white noise": partial(both_methods, unequal_dependence),
        "Example 2": partial(both_methods, partial(example, number=2)),
    },
    "follow-up": {
        **{name: partial(followed, design) for name, design in FOLLOW_UP.items()},
        "trend, three groups, one short": partial(followed, three_on_a_trend),
        "trend, early visits, shift": partial(followed, SHIFTED_EARLY),
    },
    "follow-up-large": {
        **{
            f"{name}, 4,000": partial(followed, partial(design, n=4000))
            for name, design in FOLLOW_UP.items()
        },
        "trend, early visits, shift 0.06, 10,000": partial(
            followed, partial(SHIFTED_EARLY, n=10_000, shift=0.06)
        ),
    },
    "lopsided": {
        "ehr": partial(weighted, NULL["ehr"]),
        "ehr shift": partial(weighted, POWER["ehr shift"]),
    },
    "lopsided-large": {"ehr shift, 4000": partial(weighted, POWER["ehr shift, 4000"])},
    "outliers": {
        "999 among values near 1": partial(outlier_warning, mistyped),
        **{
            f"lognormal, sigma {sigma}": partial(
                outlier_warning, partial(lognormal_lab, sigma=sigma)
            )
            for sigma in (1, 1.5, 2)
        },
    },
    "small": {
        f"bootstrap, {sizes}": partial(bootstrapped, partial(example, sizes=sizes))
        for sizes in ((5, 100), (10, 10), (15, 15), (20, 20), (30, 30))
    },
    "widening": {
        "Example 1": partial(widened, example),
        "1-3 against 6-12 visits": partial(widened, unequal_visits),
    },
    "strata": {
        "a confounding site": partial(with_and_without, {"strata": "site"}, confounding_site)
    },
    "where": {
        "2 added on [0.6, 0.8]": partial(location, partial(shifted, size=2, during=(0.6, 0.8)))
    },
    "groups": {
        "three groups alike": partial(omnibus, partial(three_groups, shift=0)),
        "0.5 added to the third": partial(omnibus, partial(three_groups, shift=0.5)),
    },
    "noise": {
        "sigma 0.05 against 1": partial(
            with_and_without,
            {"noise": "augment"},
            partial(example, sizes=(150, 130), sigma=(0.05, 1)),
        ),
        "augmented Example 1": partial(augmented, partial(example, sigma=(0.05, 0.25))),
        "augmented PBC, shuffled": partial(augmented, partial(shuffled_pbc, shift=0)),
        "variance at sigma 0.05": partial(noise_error, 0.05),
        "variance at sigma 0.25": partial(noise_error, 0.25),
    },
    "screen": {"a lab that 5% and 95% have": partial(screened, unevenly_ordered_lab)},
}


def one_thread_each() -> None:
    dask.config.set(num_workers=1)
    warnings.simplefilter("ignore", xmed.XmedWarning)


def shuffled_screen(store: str, seed: int) -> float:
    """The share of raw p-values at or under the level, with sex shuffled between subjects."""
    cohort = xmed.open_cohort(store).compute()
    sex = np.random.default_rng(seed).permutation(cohort["GENDER"].values)
    result = xmed.screen(
        cohort.assign(sex=("subject", sex)), group="sex", min_subjects=40, rng=seed
    )
    return float((result["pvalue"].dropna("outcome") <= LEVEL).mean())


def show_study(name: str, outcomes: pd.DataFrame) -> None:
    print(f"{name} ({len(outcomes)} runs)")
    for measure, column in outcomes.items():
        figure = f"{column.mean():.3f} ± {column.sem():.3f}"
        if measure == "RMSE":
            figure = f"{np.sqrt(column.mean()):.4f}"
        print(f"  {measure:<40}{figure}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"of {', '.join(STUDIES)}; default: all")
    parser.add_argument("--runs", type=int, default=1000, help="a fifth for large cohorts")
    parser.add_argument("--workers", type=int, help="default: one for each core")
    parser.add_argument("--meds", help="a MEDS folder to screen with sex shuffled")
    given = parser.parse_args()
    with ProcessPoolExecutor(given.workers, initializer=one_thread_each) as pool:
        for study in given.studies or STUDIES:
            seeds = range(given.runs // 5 if study.endswith("-large") else given.runs)
            for name, run in STUDIES[study].items():
                show_study(name, pd.DataFrame(pool.map(run, seeds, chunksize=10)))
        if given.meds:
            with tempfile.TemporaryDirectory() as folder:
                store = f"{folder}/events.zarr"
                xmed.ingest(given.meds, store, preset="meds", origin="first")
                shares = list(pool.map(partial(shuffled_screen, store), range(SHUFFLES)))
            show_study("MEDS, sex shuffled", pd.DataFrame({"raw p <= 0.05": shares}))


if __name__ == "__main__":
    main()
