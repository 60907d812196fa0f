"""Map when and where two scenarios of an ensemble differ.

It writes ensemble.nc, ensemble_found.nc and ensemble.html; and recording.nc, for the manual. Both
sources are simulated. Under the scenario "high", the north warms by a further 0.2 K a year. In the
recording, patients have a brief peak at one electrode.
"""

import numpy as np
import xarray as xr

import xmed

rng = np.random.default_rng(0)
years = xr.date_range("2030", periods=10, freq="YS", calendar="noleap")
lat, lon = np.arange(-60, 61, 20), np.arange(0, 360, 40)
models = 3 * rng.normal(size=(20, 1, 1, 1))
sst = 300 - np.abs(lat)[:, None] / 3 + models + rng.normal(size=(2, 20, 10, 7, 9)) / 2
sst[1][:, :, lat > 30] += np.arange(10)[:, None, None] / 5
sst[..., 2:5, 1:3] = np.nan  # land
xr.Dataset(
    {"sst": (("scenario", "model", "time", "lat", "lon"), sst, {"units": "K"})},
    {
        "scenario": ["low", "high"],
        "model": range(20),
        "time": years,
        "lat": ("lat", lat, {"units": "degrees_north"}),
        "lon": ("lon", lon, {"units": "degrees_east"}),
    },
).to_netcdf("ensemble.nc")

voltage = rng.normal(size=(24, 100, 4))
voltage[:12, 40:43, 1] += 4
xr.Dataset(
    {"voltage": (("subject", "time", "channel"), voltage, {"units": "uV"})},
    {
        "diagnosis": ("subject", np.repeat(["patient", "control"], 12)),
        "time": ("time", 4 * np.arange(100), {"units": "ms"}),
        "channel": ["Fz", "Cz", "Pz", "Oz"],
    },
).to_netcdf("recording.nc")

cohort = xmed.from_xarray("ensemble.nc", subject="model")
found = xmed.screen(cohort, group="scenario", reference="low", at="each", rng=0)
clear = (found.pvalue_familywise < 0.05).any("time")
print("Cells found at each latitude:", clear.sum("lon").to_series().to_dict())
found.xmed.to_zarr("ensemble_found.nc", overwrite=True)
found.xmed.report("ensemble.html")
