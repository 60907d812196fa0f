"""A baseline that the user names a column for."""

from __future__ import annotations

from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from xmed._cohort import layout
from xmed._cohort.covariates import is_category
from xmed._cohort.definition import STATED_IN, has_marked_baselines
from xmed._core.errors import InputError

BASELINE = "baseline"


def baseline_column(cohort: xr.Dataset, name: Hashable) -> xr.DataArray | None:
    """On subjects or on readings. None if the name stands for the cohort's own baselines."""
    layout.require_name(name, "baseline")
    own = [BASELINE]
    if has_marked_baselines(cohort):
        own.append(cohort.variables[layout.IS_BASELINE].attrs.get(STATED_IN, BASELINE))
    if name in own and name not in cohort.variables:
        return None
    column = layout.find_any_covariate(cohort, name)
    if column.dtype.kind not in "iufb" or is_category(column):
        raise InputError(f"The baseline {name!r} must hold numbers. Convert it, or name another.")
    return column


def carried_baseline(cohort: xr.Dataset, name: Hashable) -> tuple[Hashable, ...]:
    """What to carry last with the readings: the column, if it has a value for each of them."""
    column = None if name is None else baseline_column(cohort, name)
    return (column.name,) if column is not None and column.dims == (layout.OBS,) else ()


def one_each(column: np.ndarray, rowsize: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's value, which some of its rows may lack, and who has more than one."""
    owner = np.repeat(np.arange(len(rowsize)), rowsize)
    least, most = np.full((2, len(rowsize)), np.nan)
    np.fmin.at(least, owner, column)
    np.fmax.at(most, owner, column)
    return least, most > least


def advice_on_lacking(lacking: Collection[str]) -> str:
    """What to do when too few subjects are left, with the covariates that the others lack."""
    if BASELINE not in lacking:
        return "Adjust for less, or check the origin and the domain."
    return (
        "The baseline is a reading flagged as such, or else one at or before time zero. If a "
        "column holds it, name that with --baseline (baseline=). Otherwise check the origin."
    )
