"""A cohort from a pandas DataFrame."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmed._errors import InputError, unknown_name


def from_dataframe(
    df: pd.DataFrame, *, subject: Any, time: Any, values: Any, covariates: Any = ()
) -> xr.Dataset:
    """Make a cohort from a table with a row for each reading."""
    values, covariates = ([x] if isinstance(x, str) else list(x) for x in (values, covariates))
    for name in (subject, time, *values, *covariates):
        if name not in df.columns:
            raise unknown_name("column", name, df.columns)
    df = df.sort_values([subject, time])
    groups = df.groupby(subject)
    sizes = groups.size()
    cohort = xr.Dataset(coords={"subject": sizes.index.to_numpy()})
    cohort["rowsize"] = ("subject", sizes.to_numpy(), {"sample_dimension": "obs"})
    cohort["time"] = ("obs", df[time].to_numpy(np.float64), {"long_name": str(time)})
    for name in (*values, *covariates):
        taken = name in ("subject", "obs", "time", "rowsize")
        key, attrs = (f"{name}_", {"source_name": name}) if taken else (name, {})
        if name in values:
            cohort[key] = ("obs", df[name].to_numpy(np.float64), attrs)
        elif (groups[name].nunique() > 1).any():
            raise InputError(f"Column {name!r} varies within a subject.")
        else:
            cohort[key] = ("subject", groups[name].first().to_numpy(), attrs)
    return cohort
