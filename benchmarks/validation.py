"""Size, power and accuracy by simulation. Run k of every study uses seed k for its data.

python benchmarks/validation.py [STUDY ...] [--runs N] [--meds FOLDER]
"""

import argparse
import tempfile
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

import xmed

PBC = Path(__file__).parent.parent / "examples" / "data" / "pbcseq.csv"
LEVEL, BANDWIDTH, SHUFFLES = 0.05, 0.2, 20


def test(cohort: xr.Dataset, seed: int, **options: Any) -> xmed.Result:
    settings = {"bandwidth": BANDWIDTH, "domain": (0, 1), **options}
    return xmed.med_test(cohort, "value", "group", rng=seed, **settings)


def by_reading(cohort: xr.Dataset, per_subject: np.ndarray) -> np.ndarray:
    return np.repeat(per_subject, cohort["rowsize"].values)


def in_y(cohort: xr.Dataset) -> np.ndarray:
    return by_reading(cohort, cohort["group"].values == "y")


# Designs: each turns a seed into a cohort.


def example(seed: int, number: int = 1, sizes: tuple = (100, 70), **options: Any) -> xr.Dataset:
    return xmed.simulate(*sizes, example=number, rng=seed, **options)


def unequal_visits(seed: int) -> xr.Dataset:
    rng = np.random.default_rng(seed)
    few = xmed.simulate(60, 1, visits=(1, 3), rng=rng).xmed.sel(group="x")
    many = xmed.simulate(1, 140, visits=(6, 12), rng=rng).xmed.sel(group="y")
    joined = {
        name: (few[name].dims, np.concatenate([few[name], many[name]])) for name in few.data_vars
    }
    return xr.Dataset(joined)


def unequal_dependence(seed: int) -> xr.Dataset:
    rng = np.random.default_rng(seed)
    cohort = xmed.simulate(50, 150, rng=rng)
    constant, noise = by_reading(cohort, rng.normal(size=200)), rng.normal(size=cohort.sizes["obs"])
    return cohort.assign(value=("obs", np.where(in_y(cohort), noise, constant)))


def confounding_site(seed: int) -> xr.Dataset:
    """Site 1 adds 1 to the values, and has a quarter of x and three quarters of y."""
    rng = np.random.default_rng(seed)
    cohort = xmed.simulate(100, 100, rng=rng)
    site = rng.random(200) < np.repeat([0.25, 0.75], 100)
    return cohort.assign(site=("subject", site), value=cohort["value"] + by_reading(cohort, site))


def shifted(seed: int, size: float, during: tuple = (0, 1)) -> xr.Dataset:
    cohort = example(seed)
    inside = (cohort["time"] >= during[0]) & (cohort["time"] <= during[1])
    return cohort.assign(value=cohort["value"] + size * (inside & in_y(cohort)))


def three_groups(seed: int, shift: float) -> xr.Dataset:
    """Groups a and b are alike, and c is shifted."""
    cohort = example(seed, sizes=(80, 70))
    group = np.repeat(["a", "b", "c"], [60, 40, 50])
    moved = cohort["value"] + shift * by_reading(cohort, group == "c")
    return cohort.assign(group=("subject", group), value=moved)


@cache
def _pbc() -> xr.Dataset:
    columns = {"subject": "id", "time": "day", "values": "value", "covariates": "trt"}
    return xmed.from_dataframe(pd.read_csv(PBC).rename(columns={"protime": "value"}), **columns)


def shuffled_pbc(seed: int, shift: float) -> xr.Dataset:
    cohort = _pbc()
    group = np.random.default_rng(seed).permutation(cohort["trt"].values)
    moved = cohort["value"] + shift * by_reading(cohort, group)
    return cohort.assign(group=("subject", group), value=moved)


def unevenly_ordered_lab(seed: int) -> xr.Dataset:
    """5% of one group of 300 and 95% of the other have the lab."""
    rng = np.random.default_rng(seed)
    cohort = xmed.simulate(300, 300, rng=rng)
    has_it = by_reading(cohort, rng.random(600) < np.repeat([0.05, 0.95], 300))
    return cohort.assign(value=cohort["value"].where(has_it))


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
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--meds", help="a MEDS folder to screen with sex shuffled")
    given = parser.parse_args()
    with ProcessPoolExecutor(initializer=one_thread_each) as pool:
        for study in given.studies or STUDIES:
            for name, run in STUDIES[study].items():
                show_study(name, pd.DataFrame(pool.map(run, range(given.runs), chunksize=25)))
        if given.meds:
            with tempfile.TemporaryDirectory() as folder:
                store = f"{folder}/events.zarr"
                xmed.ingest(given.meds, store, preset="meds", origin="first")
                shares = list(pool.map(partial(shuffled_screen, store), range(SHUFFLES)))
            show_study("MEDS, sex shuffled", pd.DataFrame({"raw p <= 0.05": shares}))


if __name__ == "__main__":
    main()
