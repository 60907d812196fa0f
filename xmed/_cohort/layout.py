"""What makes a Dataset a cohort, and how users' names are found in one."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmed._cohort import order
from xmed._core.errors import InputError, unknown_name

SUBJECT = "subject"
OBS = "obs"
ROWSIZE = "rowsize"
TIME = "time"

# An event cohort keeps all outcomes in VALUE(obs); CODE(obs) is a position along CODES.
CODE = "code"
VALUE = "value"
CODES = "codes"
CODE_NAME = "code_name"
CODE_LABEL = "code_label"
CODE_UNIT = "code_unit"
CODE_READINGS = "code_readings"
CODE_SUBJECTS = "code_subjects"

RESERVED = {SUBJECT, OBS, ROWSIZE, TIME}
RESERVED_FOR_EVENTS = {CODE, VALUE, CODES, CODE_NAME, CODE_LABEL, CODE_UNIT}
RESERVED_FOR_EVENTS |= {CODE_READINGS, CODE_SUBJECTS}

# What lets a reordering be noticed in the cohorts that xmed builds.
SORTED_IDS = {order.WERE_SORTED: "ascending"}
N_CODES = "n_codes"

# The attribute of a cohort that keeps the warnings from reading it, one on each line.
NOTES = "notes"

# On `obs` in a trial's event cohort. A baseline that is no reading is a row with no time.
IS_BASELINE, AFTER_BASELINE = "is_baseline", "after_baseline"

# The attribute that keeps a column's own name where the layout needed that name.
SOURCE_NAME = "source_name"

# The attribute of a variable on `obs` that is a covariate, and not an outcome.
ROLE, COVARIATE = "role", "covariate"

# The attribute of the times of a table that had none. Each subject has one reading, at time zero.
UNTIMED = "untimed"

_READINGS_AT_ONCE = 2**20


STORED = "xmed_stored"  # in a lazy variable's encoding: its Dask graph, and its array in the store


def stored_array(variable: xr.Variable | xr.DataArray) -> Any:
    """What a job can slice for itself, if the variable is as it was opened; else None."""
    graph, array = variable.encoding.get(STORED, (None, None))
    return array if variable.chunks and variable.data.dask is graph else None  # unless persisted


def checked_rowsize(cohort: xr.Dataset, *, before_reading: bool = False) -> np.ndarray:
    """The number of readings of each subject, after checking that the layout is whole and in order.

    The order of lazy readings is checked only `before_reading` them anyway.
    """
    rowsize = whole_rowsize(cohort)
    time = cohort.variables[TIME]
    if not order.require_subject_order(*_along_subjects(cohort), time):
        order.require_reading_order(time, may_compute=before_reading)
    if before_reading and time.dtype.kind in "if":
        order.warn_of_unordered_times(cohort.variables.get(SUBJECT), rowsize, time)
    _refuse_reordered_codes(cohort)
    return rowsize


def remembering_order(cohort: xr.Dataset, selected_from: xr.Dataset | None = None) -> xr.Dataset:
    """A new cohort, marked so that `checked_rowsize` will notice if it is reordered."""
    order.remember_subjects(*_along_subjects(cohort))
    earlier_time = None
    if selected_from is not None:
        time = selected_from.variables[TIME]
        if not order.require_subject_order(*_along_subjects(selected_from), time):
            earlier_time = time
    order.remember_readings(cohort.variables[TIME], earlier_time)
    return cohort


def _along_subjects(
    cohort: xr.Dataset,
) -> tuple[xr.Variable | None, xr.Variable, list[xr.Variable]]:
    """The ids, rowsize and the covariates."""
    found = {name: each for name, each in cohort.variables.items() if each.dims == (SUBJECT,)}
    return found.pop(SUBJECT, None), found.pop(ROWSIZE), list(found.values())


def whole_rowsize(cohort: xr.Dataset) -> np.ndarray:
    """The number of readings of each subject, after checking that they add up."""
    if not isinstance(cohort, xr.Dataset):
        raise InputError(
            f"Expected a cohort (an xarray.Dataset), not {type(cohort).__name__}. Make one with "
            "xmed.from_dataframe, xmed.ingest or xmed.open_cohort."
        )
    if ROWSIZE in cohort.variables and cohort.variables[ROWSIZE].ndim > 1:
        raise InputError(
            f"This Dataset is no longer a cohort: {ROWSIZE} has gained dimensions, as it does from "
            "Dataset.where. Mask the outcome alone, as in cohort.assign(y=cohort.y.where(sea)), "
            "or select with cohort.sel or cohort.xmed.sel."
        )
    for name, dim in ((ROWSIZE, SUBJECT), (TIME, OBS)):
        if name not in cohort.variables or cohort.variables[name].dims != (dim,):
            raise InputError(
                f"This Dataset is not a cohort: it has no variable {name}({dim}). Make one with "
                "xmed.from_dataframe or xmed.from_xarray, and select with cohort.xmed.sel."
            )
    rowsize = cohort.variables[ROWSIZE].values
    whole = rowsize.dtype.kind in "iuf" and bool((rowsize >= 0).all())
    if whole and rowsize.dtype.kind == "f":  # as netCDF gives them where there is a fill value
        whole = bool((rowsize == np.floor(rowsize)).all())
    if not whole or rowsize.sum() != cohort.sizes[OBS]:
        found = f"add up to {rowsize.sum():,}" if whole else "are not all counts"
        raise InputError(
            f"The cohort's rowsize values {found}, but it has {cohort.sizes[OBS]:,} readings "
            "along obs. Dataset.sel, isel and where break the ragged layout: select subjects "
            "with cohort.xmed.sel or cohort.xmed.isel instead."
        )
    return rowsize.astype(np.int64, copy=False)


def _refuse_reordered_codes(cohort: xr.Dataset) -> None:
    if is_events(cohort) and N_CODES in cohort.variables[CODE].attrs:
        names = cohort.variables[CODE_NAME].values.tolist()
        if len(names) != cohort.variables[CODE].attrs[N_CODES] or names != sorted(names):
            raise InputError(
                "The cohort's codes were selected, renamed or reordered, so they no longer match "
                "its readings. Leave them as they are, and choose codes with value= or values=."
            )


def is_events(cohort: xr.Dataset) -> bool:
    return {CODE, CODE_NAME} <= set(cohort.variables) and cohort.variables[CODE_NAME].dims == (
        CODES,
    )


def user_name(cohort: xr.Dataset, name: Hashable) -> str:
    """What the user called the variable `name`."""
    return str(cohort.variables[name].attrs.get(SOURCE_NAME, name))


def outcomes(cohort: xr.Dataset) -> dict[str, Hashable]:
    """The variables on `obs` other than covariates and the layout's own, by their users' names."""
    return _along_readings(cohort, are_covariates=False)


def changing_covariates(cohort: xr.Dataset) -> dict[str, Hashable]:
    """The covariates that have a value for each reading, by their users' names."""
    return _along_readings(cohort, are_covariates=True)


def _along_readings(cohort: xr.Dataset, *, are_covariates: bool) -> dict[str, Hashable]:
    own = {TIME, OBS, *((CODE, VALUE, IS_BASELINE, AFTER_BASELINE) if is_events(cohort) else ())}
    return {
        name: key
        for name, key in _named(cohort, OBS, own).items()
        if (cohort.variables[key].attrs.get(ROLE) == COVARIATE) == are_covariates
    }


def has_times(cohort: xr.Dataset) -> bool:
    return UNTIMED not in cohort.variables[TIME].attrs


def covariates(cohort: xr.Dataset) -> dict[str, Hashable]:
    """The variables on `subject` other than the layout's own, by their users' names."""
    return _named(cohort, SUBJECT, {SUBJECT, ROWSIZE})


def require_name(name: object, what: str) -> None:
    if not isinstance(name, Hashable):
        raise InputError(f"Give the {what} by its name, not as a {type(name).__name__}.")


_IF_IT_CHANGES = (
    "Only xmed estimate (xmed.estimate) takes one that changes, as in a crossover: as its group, "
    "its exposure or to adjust for. If it should not change, correct it."
)


def find_covariate(
    cohort: xr.Dataset, name: Hashable, advice: str = _IF_IT_CHANGES
) -> xr.DataArray:
    """A variable with one value for each subject."""
    found = find_any_covariate(cohort, name)
    if found.dims == (SUBJECT,):
        return found
    if found.attrs.get(ROLE) != COVARIATE:
        raise InputError(
            f"{name!r} has a value for each reading, but one for each subject is needed. "
            f"List it under covariates when you build the cohort. {advice}"
        )
    raise InputError(
        f"{name!r} changes within subjects{_first_change(cohort, found)}, but one value for each "
        f"subject is needed here. {advice}"
    )


def find_any_covariate(cohort: xr.Dataset, name: Hashable) -> xr.DataArray:
    """A variable on `subject` or on `obs`. An outcome's column may serve as a covariate too."""
    require_name(name, "covariate")
    known = changing_covariates(cohort) | covariates(cohort)
    usable = outcomes(cohort) | known
    if str(name) in usable:
        return cohort[usable[str(name)]]
    if name in usable.values():
        return cohort[name]
    raise unknown_name("covariate", name, known)


def _first_change(cohort: xr.Dataset, covariate: xr.DataArray) -> str:
    """A subject with two values, in words, for whoever has to find a slip in the data."""
    ends = np.cumsum(whole_rowsize(cohort))
    for start in range(0, covariate.size, _READINGS_AT_ONCE):
        values = covariate.variable[start : start + _READINGS_AT_ONCE].values
        rows = np.flatnonzero(pd.notna(values) & (values != "" if values.dtype == object else True))
        values, owners = values[rows], np.searchsorted(ends, start + rows, "right")
        changes = np.flatnonzero((owners[1:] == owners[:-1]) & (values[1:] != values[:-1]))
        if len(changes):
            first, second = pd.Series(values[changes[0] : changes[0] + 2]).tolist()
            subject = cohort[SUBJECT][owners[changes[0]]].values
            return f" (subject {subject} has both {first!r} and {second!r})"
    return ""


def _named(cohort: xr.Dataset, dim: str, own: set[str]) -> dict[str, Hashable]:
    names = [n for n, v in cohort.variables.items() if v.dims == (dim,) and n not in own]
    found: dict[str, Hashable] = {}
    for name in names:
        # Arithmetic copies attributes, so only a name that the layout pushed aside is an alias.
        source = user_name(cohort, name)
        found[source if str(name).rstrip("_") == source else str(name)] = name
    return found
