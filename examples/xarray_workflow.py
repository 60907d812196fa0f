"""From a (subject, time) DataArray to curves that go back into xarray. Writes curves.zarr."""

import numpy as np
import xarray as xr

import xmed

rng = np.random.default_rng(0)
week, fertilised = np.arange(20), np.arange(120) % 2 == 1
growth = 0.1 + 0.04 * (fertilised[:, None] & (week > 8)) + rng.normal(0, 0.03, (120, 20))
height = xr.DataArray(
    5 * np.exp(growth.cumsum(axis=1)),
    {"week": week, "fertilised": ("plant", fertilised), "bed": ("plant", np.arange(120) // 30)},
    ("plant", "week"),
    "height",
).where(rng.random((120, 20)) < 0.3)  # each plant was measured in a few weeks only

cohort = xmed.from_xarray(height, subject="plant", time="week")
cohort = cohort.assign(log_height=np.log(cohort["height"])).xmed.sel(bed=[0, 1, 2])
result = cohort.xmed.test("log_height", "fertilised", strata="bed", rng=0)

medians = np.exp(result.curves["quantiles"].sel(quantile=0.5))
print(f"p = {result.pvalue}; the groups differ in weeks {np.round(result.intervals, 1).tolist()}")
print(medians.interp(time=[5, 10, 15]).to_pandas().round(1))
result.save("curves.zarr")
