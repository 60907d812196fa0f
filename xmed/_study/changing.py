"""Covariates along the readings, as columns of numbers that a selection can carry."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmed._cohort.doubts import READINGS_TO_JUDGE, refuse_amounts_as_levels
from xmed._cohort.layout import OBS
from xmed._core.errors import InputError
from xmed._core.runner import Job, Runner
from xmed._core.scratch import Scratch
from xmed._study.adjustment import Covariate, as_numbers, kind_of
from xmed._study.groups import choose_groups, level_codes

_MOST_LEVELS = 10_000


def changing_covariate(variable: xr.DataArray, name: Hashable) -> tuple[Covariate, xr.Variable]:
    """Its description, without values; and its numbers or codes, lazy if it is."""
    kind, nothing = kind_of(variable), Scratch().put(np.empty(0))
    if kind in "iufmM":
        numbers = _mapped(variable, partial(as_numbers, kind=kind, name=name))
        return Covariate(str(name), "date" if kind == "M" else "number", nothing), numbers
    distinct = _distinct(variable, name)
    codes, levels = level_codes(distinct)
    refuse_amounts_as_levels(variable[:READINGS_TO_JUDGE], str(name), levels)
    covariate = Covariate(str(name), "level", nothing, len(levels), levels)
    return covariate, _coded(variable, distinct, codes)


def changing_groups(
    variable: xr.DataArray, name: Hashable, wanted: Sequence[Any] | None
) -> tuple[list[Any], xr.Variable]:
    """The groups' labels, and each reading's position among them; NaN if it is in none."""
    distinct = _distinct(variable, name)
    positions, labels = choose_groups(distinct, name, wanted)
    return labels, _coded(variable, distinct, positions)


def _distinct(variable: xr.DataArray, name: Hashable) -> xr.DataArray:
    if variable.chunks is None:
        values = _some_values(variable.values)
    else:
        jobs = [Job("levels", _some_values, needs=[chunk]) for chunk in variable.data.to_delayed()]
        values = _some_values(np.concatenate(Runner().run("levels", jobs)))
    if len(values) > _MOST_LEVELS:
        raise InputError(
            f"{name!r} has over {_MOST_LEVELS:,} different values, too many for groups or levels. "
            "If it holds numbers or dates, convert it. Otherwise merge its rare levels."
        )
    return xr.DataArray(values, attrs=variable.attrs)


def _some_values(values: np.ndarray) -> np.ndarray:
    """The distinct ones that are not missing, or enough of them to be too many."""
    distinct = pd.unique(_hashable(values))
    return distinct[pd.notna(distinct)][: _MOST_LEVELS + 1]


def _hashable(values: np.ndarray) -> np.ndarray:
    return values.astype(object) if values.dtype.kind in "TUS" else values


def _coded(variable: xr.DataArray, distinct: xr.DataArray, codes: np.ndarray) -> xr.Variable:
    table = np.append(np.where(codes < 0, np.nan, codes), np.nan)
    return _mapped(variable, partial(_look_up, known=distinct.values, table=table))


def _look_up(values: np.ndarray, known: np.ndarray, table: np.ndarray) -> np.ndarray:
    return table[pd.Index(known).get_indexer(pd.Index(_hashable(values)))]


def _mapped(variable: xr.DataArray, function: Callable[[np.ndarray], np.ndarray]) -> xr.Variable:
    if variable.chunks is None:
        return xr.Variable(OBS, function(variable.values))
    return xr.Variable(OBS, variable.data.map_blocks(function, meta=np.empty(0)))
