"""Variations on the paper's examples and on PBC. Each turns a seed into a cohort."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import xmed
from benchmarks import cohorts

PBC = Path(__file__).parents[2] / "examples" / "data" / "pbcseq.csv"


def by_reading(cohort: xr.Dataset, per_subject: np.ndarray) -> np.ndarray:
    return np.repeat(per_subject, cohort["rowsize"].values)


def in_y(cohort: xr.Dataset) -> np.ndarray:
    return by_reading(cohort, cohort["group"].values == "y")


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


def early_dropout(seed: int, n: int = 200, shift: float = 0.0) -> xr.Dataset:
    """On a trend, each subject of x leaves at a random time, and y stays to the end."""
    rng = np.random.default_rng(seed)
    cohort = cohorts.observational(rng, n, trend=3, shift=shift)
    gone = ~in_y(cohort) & (cohort["time"] > by_reading(cohort, rng.uniform(0.1, 1, n)))
    return cohort.assign(value=cohort["value"].where(~gone))


def skewed_and_earlier(seed: int, n: int = 200) -> xr.Dataset:
    """Lognormal values on a trend, and lognormal follow-up that is a third as long in x."""
    rng = np.random.default_rng(seed)
    cohort = cohorts.observational(rng, n)
    length = rng.lognormal(1.5, 1.8, n) / np.where(cohort["group"] == "x", 3, 1)
    time = cohort["time"] * by_reading(cohort, length)
    return cohort.assign(time=time, value=np.exp(cohort["value"] + np.sin(3 * time / (time + 3))))


def three_on_a_trend(seed: int) -> xr.Dataset:
    """The follow-up of group c ends early. Nothing else differs."""
    cohort = cohorts.NULL["trend, short follow-up"](seed, n=300, share=1 / 3)
    others = np.where(np.arange(300) % 2, "a", "b")
    return cohort.assign(group=("subject", np.where(cohort["group"] == "x", "c", others)))


def mistyped(seed: int) -> xr.Dataset:
    """Values near 1 with a shift between the groups, and one of 999."""
    rng = np.random.default_rng(seed)
    cohort = cohorts.observational(rng, shift=0.6)
    values = 1 + 0.3 * cohort["value"].values
    values[rng.integers(len(values))] = 999
    return cohort.assign(value=("obs", values))


def lognormal_lab(seed: int, sigma: float) -> xr.Dataset:
    cohort = cohorts.observational(seed)
    return cohort.assign(value=np.exp(sigma * cohort["value"]))
