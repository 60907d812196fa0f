"""A trial whose treatment changes from period to period, as the estimate needs it."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xmed._cohort import layout
from xmed._cohort.definition import with_steps
from xmed._cohort.layout import IS_BASELINE
from xmed._core.errors import InputError, listed

# ADaM's BASETYPE makes one outcome of each period: "FEV1 [PERIOD 1]".
IN_PERIOD = re.compile(r"(.+) \[[^,\]]*period[^,\]]*\]", re.IGNORECASE)
_MOST_COPIES = 0.05  # of the readings; more are rows that were repeated for a second baseline


def as_crossover(
    cohort: xr.Dataset,
    values: Sequence[Hashable] | None,
    compared: Hashable,
    adjust: Sequence[Hashable],
) -> xr.Dataset:
    """The cohort as it is, unless it is of events and the group or exposure `compared` changes."""
    layout.whole_rowsize(cohort)
    if not layout.is_events(cohort) or str(compared) not in layout.changing_covariates(cohort):
        return cohort
    cohort = _with_periods_joined(cohort, None if values is None else list(map(str, values)))
    if IS_BASELINE not in cohort.variables:
        return cohort
    if "baseline" in adjust:
        return _with_step(cohort, "A subject with a baseline in each period has their mean.")
    return _without_baseline_readings(cohort)


def _with_periods_joined(cohort: xr.Dataset, values: list[str] | None) -> xr.Dataset:
    """The cohort in which these outcomes, or all, have their periods under one code."""
    names, units = (cohort[each].values.tolist() for each in (layout.CODE_NAME, layout.CODE_UNIT))
    periods = defaultdict(list)
    for place, name in enumerate(names):
        if (match := IN_PERIOD.fullmatch(name)) and (values is None or match[1] in values):
            periods[match[1]].append(place)
    joined = {
        name: codes
        for name, codes in periods.items()
        if name not in names and len({units[code] for code in codes}) == 1
    }
    if not joined:
        return cohort
    renamed = np.array(names, object)
    for name, codes in joined.items():
        renamed[codes] = name
    kept, first, position = np.unique(renamed, return_index=True, return_inverse=True)
    code = cohort.variables[layout.CODE]
    new_code = xr.apply_ufunc(
        position.astype(code.dtype).take, code, dask="parallelized", output_dtypes=[code.dtype]
    )
    _refuse_copies(cohort, new_code, np.isin(kept, list(joined)), list(joined))
    stale = [layout.CODE_READINGS, layout.CODE_SUBJECTS]
    cohort = cohort.drop_vars(stale, errors="ignore").isel({layout.CODES: first})
    cohort = cohort.assign(
        {
            layout.CODE: xr.Variable(code.dims, new_code.data, {layout.N_CODES: len(kept)}),
            layout.CODE_NAME: cohort.variables[layout.CODE_NAME].copy(data=kept),
        }
    )
    return _with_step(cohort, f"Joined the periods of {listed(joined)}.")


def _refuse_copies(cohort: xr.Dataset, code: Any, is_joined: np.ndarray, names: list[str]) -> None:
    """Readings are in order of time and then code, so a copy follows its original."""
    time, value, old = (cohort.variables[each] for each in (layout.TIME, layout.VALUE, layout.CODE))
    copies = old[1:] != old[:-1]
    for column in (code, time, value):
        copies = copies & (column[1:] == column[:-1])
    if copies.sum() > _MOST_COPIES * xr.DataArray(code).isin(np.flatnonzero(is_joined)).sum():
        raise InputError(
            f"The periods of {listed(names)} cannot be joined, because some readings stand under "
            "more than one. Keep one row for each reading, with --where (where=) as you read them."
        )


def _without_baseline_readings(cohort: xr.Dataset) -> xr.Dataset:
    """A period's baseline carries the period's treatment, though it was taken before it."""
    value = cohort.variables[layout.VALUE]
    treated = value.where(~cohort.variables[IS_BASELINE].astype(bool))
    step = "Readings flagged as baseline precede their period's treatment, and count as missing."
    return _with_step(cohort.assign({layout.VALUE: value.copy(data=treated.data)}), step)


def _with_step(cohort: xr.Dataset, step: str) -> xr.Dataset:
    return with_steps(cohort, [step], [step])
