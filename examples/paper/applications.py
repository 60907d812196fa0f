"""The paper's two real data sets."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from simulations import PERMUTATIONS

import xmed

PBC = Path(__file__).parent.parent / "data" / "pbcseq.csv"


def _variances(cohort: xr.Dataset, value: str, group: str) -> str:
    found = xmed.noise_variance(cohort, value, group).to_series()
    return ", ".join(f"{variance:.3g} ({group} {label})" for label, variance in found.items())


def pbc() -> str:
    table = pd.read_csv(PBC).eval("year = day / 365.25")
    cohort = xmed.from_dataframe(
        table, subject="id", time="year", values="protime", covariates="trt"
    )
    lines = ["PBC, prothrombin time with a bandwidth of 2 years (the paper: p = 0.54)"]
    for domain in ((0, table["year"].max()), None):
        result = cohort.xmed.test(
            "protime", "trt", bandwidth=2, domain=domain, n_resamples=PERMUTATIONS, rng=0
        )
        pvalue = f"{result.pvalue:.2f} ± {result.pvalue_error:.2f}"
        lines.append(f"  years 0 to {result.domain[1]:.1f}: p = {pvalue}")
    variances = _variances(cohort, "protime", "trt")
    return "\n".join([*lines, f"  noise variances {variances}; the paper: 1.009, 0.96"])


def strawberry(paths: list[str]) -> str:
    tables = [pd.read_csv(path, sep=r"[,\s]+", header=None, engine="python") for path in paths]
    table = pd.concat(tables)
    rows = table[table[0] != "class"].to_numpy(float)  # a copy may have a header
    spectra = xr.DataArray(
        rows[:, 1:],
        {"time": np.arange(rows.shape[1] - 1), "class": ("subject", rows[:, 0])},
        ("subject", "time"),
        "absorbance",
    )
    rng = np.random.default_rng(0)
    kept = rng.random(spectra.shape).argsort(axis=1) < rng.integers(2, 11, (len(rows), 1))
    complete, thinned = (xmed.from_xarray(each) for each in (spectra, spectra.where(kept)))
    options = {"value": "absorbance", "group": "class", "n_resamples": PERMUTATIONS, "rng": 0}
    return (
        f"Strawberry, {len(rows)} spectra (the paper: p = 0.005 for both)\n"
        f"  complete, whole curves: p = {xmed.energy_test(complete, **options).pvalue:.3f}\n"
        f"  thinned to 2-10 readings, MED: p = {xmed.med_test(thinned, **options).pvalue:.3f}\n"
        f"  noise variances {_variances(complete, 'absorbance', 'class')}; "
        "the paper: 0.000279, 0.00031"
    )
