"""Screen every protein of a panel. Writes panel.nc, panel.csv and panel.html.

The trial is simulated: the drug lowers P000 to P004 after week 0, and older patients have more of
every protein.
"""

import numpy as np
import xarray as xr

import xmed

rng = np.random.default_rng(0)
n_patients, weeks, n_proteins = 120, [0, 4, 8, 12], 40
patient, week = np.repeat(range(n_patients), len(weeks)), np.tile(weeks, n_patients)
age, on_drug = rng.integers(40, 80, n_patients)[patient], patient % 2 == 1
npx = rng.normal(size=(n_patients, n_proteins))[patient] + age[:, None] / 40
npx += rng.normal(size=npx.shape) / 2
npx[on_drug & (week > 0), :5] -= 0.7
npx[rng.random(npx.shape) < 0.02] = np.nan
panel = xr.Dataset(
    {"npx": (("sample", "protein"), npx, {"units": "log2"})},
    {
        "patient": ("sample", patient),
        "week": ("sample", week),
        "arm": ("sample", np.where(on_drug, "drug", "placebo")),
        "age": ("sample", age),
        "protein": [f"P{number:03}" for number in range(n_proteins)],
    },
)
panel.to_netcdf("panel.nc")

cohort = xmed.from_xarray("panel.nc", subject="patient", time="week")
found = xmed.screen(cohort, group="arm", method="score", adjust=["baseline", "age"])
print("Found:", *found.protein.values[found.pvalue_bh < 0.05])
found.xmed.to_table("panel.csv")
found.xmed.report("panel.html")
