"""Map where two scenarios of an ensemble differ. Writes field.nc, field_found.nc and field.html.

The ensemble is simulated: under the scenario "high", the north warms by a further 0.1 K a year.
"""

import numpy as np
import xarray as xr

import xmed

rng = np.random.default_rng(0)
years = xr.date_range("2030", periods=10, freq="YS", calendar="noleap")
lat, lon = np.arange(-60, 61, 20), np.arange(0, 360, 40)
scenario = np.repeat(["high", "low"], 20)
sst = 300 - np.abs(lat)[:, None] / 3 + rng.normal(size=(40, len(years), len(lat), len(lon))) / 2
sst[np.ix_(scenario == "high", range(10), lat > 30)] += np.arange(10)[:, None, None] / 10
sst[..., 2:5, 1:3] = np.nan  # land
field = xr.Dataset(
    {"sst": (("member", "time", "lat", "lon"), sst, {"units": "K"})},
    {
        "member": range(40),
        "scenario": ("member", scenario),
        "time": years,
        "lat": ("lat", lat, {"units": "degrees_north"}),
        "lon": ("lon", lon, {"units": "degrees_east"}),
    },
)
field.to_netcdf("field.nc")

cohort = xmed.from_xarray("field.nc", origin="first", time_unit="year")
found = xmed.screen(cohort, group="scenario", method="score")
print("Cells found at each latitude:", (found.pvalue_bh < 0.05).sum("lon").to_series().to_dict())
found.xmed.to_zarr("field_found.nc", overwrite=True)
found.xmed.report("field.html")
