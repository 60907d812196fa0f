"""A small cohort whose outcome has a cell of every awkward kind."""

import numpy as np
import xarray as xr

import xmed

KINDS = ["plain", "shifted", "spread", "trend", "ties", "binary", "gaps", "same gaps", "own gaps"]
KINDS += ["infinite", "constant", "empty"]


def panel(n=90):
    rng = np.random.default_rng(0)
    cohort = xmed.simulate(n, n, rng=0).drop_vars("value")
    arm, age = rng.integers(3, size=2 * n), rng.normal(size=2 * n)
    age[:3] = np.nan
    time = cohort.time.values - 0.3
    counts, shape = cohort.rowsize.values, (len(KINDS), len(time))
    in_arm = (arm == 1).repeat(counts)
    y = dict(zip(KINDS, rng.normal(size=shape), strict=True))
    y["shifted"] += in_arm + rng.normal(size=2 * n).repeat(counts)
    y["spread"] *= 1 + 2 * in_arm
    y["trend"] += 30 * time + in_arm
    y["ties"], y["binary"] = y["ties"].round(), y["binary"] > 0.5
    gaps = rng.random((2, len(time))) < 0.3
    y["gaps"][gaps[0]] = y["same gaps"][gaps[0]] = y["own gaps"][gaps[1]] = np.nan
    y["own gaps"][(age > 1).repeat(counts)] = np.nan
    y["infinite"][50], y["constant"][:], y["empty"][:] = np.inf, 2, np.nan
    return cohort.assign(
        time=cohort.time.copy(data=time),
        y=xr.DataArray(list(y.values()), {"kind": KINDS}, ("kind", "obs")),
        arm=("subject", arm),
        treated=("subject", arm == 1),
        age=("subject", age),
        ward=("subject", rng.integers(40, size=2 * n)),
    )
