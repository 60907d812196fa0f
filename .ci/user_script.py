"""Calls each public function as a user would. It is only type-checked.

`mypy --strict` reports an `ignore` that is not needed, so each line that has one must be an error.
"""

from pathlib import Path
from typing import assert_type

import numpy as np
import pandas as pd
import xarray as xr

import xmed

table = pd.read_csv("labs.csv")
cohort = xmed.from_dataframe(table, subject="id", time="day", values=["hb"], covariates="arm")
assert_type(cohort, xr.Dataset)
assert_type(xmed.from_xarray(xr.Dataset(), origin="first"), xr.Dataset)
assert_type(xmed.ingest("labs/*.csv", Path("labs.zarr"), bounds="half"), xr.Dataset)
assert_type(xmed.open_cohort("s3://study/labs.zarr", {"anon": True}), xr.Dataset)
assert_type(xmed.simulate(100, 70, example=2, sigma=(0.1, 0.2), rng=0), xr.Dataset)

with xmed.set_options(block_size=100_000, scratch=Path("scratch")):
    result = xmed.med_test(cohort, "hb", "arm", bandwidth=30, domain=(0, 365), method="bootstrap")
assert_type(result, xmed.Result)
assert_type(result.pvalue, float)
assert_type(result.curves, xr.Dataset)
result.plot()
result.report("hb.html")
result.save(Path("hb.nc"))
reopened = xmed.open_result("hb.nc")
if isinstance(reopened, xmed.Result):
    assert_type(reopened.statistic, float)

assert_type(xmed.energy_test(cohort, "hb", "arm", rng=np.random.default_rng(0)), xmed.Result)
assert_type(xmed.noise_variance(cohort, "hb", "arm"), xr.DataArray)
assert_type(xmed.screen(cohort, group="arm", strata=["site"]), xr.Dataset)

scored = xmed.score_test(cohort, "hb", "arm", adjust=["age", "baseline"], cluster="site")
assert_type(scored, xmed.ScoreResult)
assert_type(scored.pvalue, float)
assert_type(scored.parts["level"], float)
assert_type(scored.effect_interval, tuple[float, float])
assert_type(xmed.screen(cohort, group="arm", method="score", adjust="age"), xr.Dataset)

estimated = xmed.estimate(cohort, "hb", "arm", adjust="baseline", at=[6, 12], scale="log")
assert_type(estimated.table, pd.DataFrame)
assert_type(estimated.curves, xr.Dataset)

xmed.estimate(cohort, "hb", "arm", scale="logit")  # type: ignore[arg-type]
xmed.from_dataframe(table, subjet="id")  # type: ignore[call-arg]
xmed.from_xarray(cohort, orign="first")  # type: ignore[call-arg]
xmed.ingest("labs.csv", "labs.zarr", time_units="day")  # type: ignore[call-arg]
xmed.open_cohort("labs.zarr", storage_option={})  # type: ignore[call-arg]
xmed.simulate(100, 70, exampel=2)  # type: ignore[call-arg]
xmed.set_options(blocksize=100_000)  # type: ignore[call-arg]
xmed.med_test(cohort, "hb", "arm", bandwith=30)  # type: ignore[call-arg]
xmed.med_test(cohort, "hb", "arm", method="boostrap")  # type: ignore[arg-type]
xmed.score_test(cohort, "hb", "arm", ajust="age")  # type: ignore[call-arg]
xmed.energy_test(cohort, "hb", "arm", resamples=99)  # type: ignore[call-arg]
xmed.noise_variance(cohort, "hb", "arm", grups=[0, 1])  # type: ignore[call-arg]
xmed.screen(cohort, group="arm", min_subject=10)  # type: ignore[call-arg]
