"""Fields compared at each time: how often a null one shows a finding, and how often a band holds.

OPENBLAS_NUM_THREADS=1 python -m benchmarks estimate_fields [--runs 1000] [--only pairs]

Fields have 12 cells and 40 times, and are smooth in both, on a trend that all subjects share. The
band is that of one cell, in which a true difference rises and falls.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import dask
import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import xmed
from benchmarks.common.measuring import heading, row

TIMES, CELLS = 40, 12
EFFECT = 2 * np.sin(np.arange(TIMES) / 6).clip(min=0)


class Field(NamedTuple):
    sizes: tuple[int, int] = (10, 10)
    spread: float = 1.0  # of the first group, against the second's
    kind: str = ""


FIELDS = {
    "10 against 10": Field(),
    "the same, one three times as spread": Field(spread=3),
    "15 against 85, the few three times as spread": Field((15, 85), 3),
    "the same, a third as spread": Field((15, 85), 1 / 3),
    "15 against 85, lognormal": Field((15, 85), kind="lognormal"),
    "12 pairs": Field((12, 12), kind="pairs"),
    "20 against 20, a fifth of the visits missed": Field((20, 20), 2, "gaps"),
    "20 against 20, a confounder": Field((20, 20), kind="covariate"),
    "15 against 85, a confounder, unequal spreads": Field((15, 85), 3, "covariate"),
    "16 clusters of 4": Field((32, 32), kind="clusters"),
}


def cohort_of(field: Field, seed: int, effect: np.ndarray | float) -> xr.Dataset:
    rng, group = np.random.default_rng(seed), np.repeat([0, 1], field.sizes)
    n, kind = len(group), field.kind
    noise = gaussian_filter(rng.normal(size=(2, n, TIMES, CELLS)), (0, 0, 2, 1), mode="wrap")
    own, shared = noise / noise.std()
    ward, x = np.arange(n) // 4, rng.normal(size=n) + group / 2
    values = np.exp(own) if kind == "lognormal" else own
    values *= np.where(group, 1, field.spread)[:, None, None]
    values += np.linspace(0, 5, TIMES)[:, None] + (group[:, None] * effect)[..., None]
    values += (kind == "covariate") * x[:, None, None] + (kind == "clusters") * shared[ward]
    values[(rng.random((n, TIMES)) < 0.2) & (kind == "gaps")] = np.nan
    dims, coords = ("member", "time", "cell"), {"time": np.arange(TIMES)}
    if kind == "pairs":
        values = values.reshape(2, -1, TIMES, CELLS) + 3 * shared[: n // 2]
        return xmed.from_xarray(xr.DataArray(values, coords, ("g", *dims), "z"))
    of_members = {"g": group, "x": x, "ward": ward}
    coords |= {name: ("member", each) for name, each in of_members.items()}
    return xmed.from_xarray(xr.DataArray(values, coords, dims, "z"))


def measured(field: Field, seed: int) -> list[bool]:
    roles = {"covariate": {"adjust": "x"}, "clusters": {"cluster": "ward"}}.get(field.kind, {})
    with warnings.catch_warnings(action="ignore"), dask.config.set(scheduler="sync"):
        null = xmed.screen(cohort_of(field, seed, 0.0), group="g", at="each", rng=seed, **roles)
        cell = cohort_of(field, seed, EFFECT).isel(cell=0)
        curves = xmed.estimate(cell, "z", "g", at="each", **roles).curves
    truth = EFFECT[curves["time"].values.astype(int)]
    return [
        *(null[name].min() <= 0.05 for name in ("pvalue_familywise", "pvalue_holm")),
        ((curves["band_low"] <= truth) & (truth <= curves["band_high"])).all(),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--only", default="", help="fields with this in their names")
    parser.add_argument("--jobs", type=int)
    options = parser.parse_args()
    heading("Field", "Any familywise p of 0.05 or less", "Any by Holm", "The band holds")
    with ProcessPoolExecutor(options.jobs) as pool:
        for name, field in FIELDS.items():
            if options.only in name:
                found = pool.map(partial(measured, field), range(options.runs), chunksize=10)
                row(name, *np.mean(np.array([*found], float), axis=0))
