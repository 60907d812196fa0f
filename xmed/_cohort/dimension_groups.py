"""Groups that are a dimension of the outcome, as the scenario is of an ensemble."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xmed._cohort import arrays, layout
from xmed._cohort.definition import with_steps
from xmed._cohort.layout import OBS, ROWSIZE, SUBJECT
from xmed._core.errors import InputError, listed, unknown_name

PAIRED_BY = "paired_by"  # a cohort's attribute: the covariate that names its matched sets


def group_dimension(cohort: xr.Dataset, name: Hashable) -> Hashable | None:
    """The outcomes' dimension that has this name, or that has a coordinate of this name."""
    own = {dim for key in arrays.array_outcomes(cohort).values() for dim in cohort[key].dims}
    if name not in cohort.variables and name not in own:
        return None
    dims = cohort[name].dims
    return dims[0] if len(dims) == 1 and dims[0] in own - {OBS} else None


def with_dimension_as_group(
    cohort: xr.Dataset,
    name: Hashable,
    wanted: Sequence[Any] | None,
    values: Sequence[Hashable] | None,
    paired: bool,
) -> xr.Dataset:
    """A subject for each member and label that has a reading, with the label as a covariate."""
    dim, outcomes = group_dimension(cohort, name), arrays.array_outcomes(cohort)
    along = {n: key for n, key in outcomes.items() if dim in cohort.variables[key].dims}
    named = [str(each) for each in values or ()]
    if others := [n for n in named if n not in along and n in outcomes | layout.outcomes(cohort)]:
        raise InputError(f"{listed(others)} does not lie along {name!r}. Choose {listed(along)}.")
    keys = [key for n, key in along.items() if n in named or not set(named) <= set(along)]
    keys = keys or list(along.values())
    labels, chosen = cohort[name].variable, _chosen(cohort[name], wanted)
    outcome = cohort[keys].isel({dim: chosen})
    seen = _has_reading(outcome, dim)
    label, rows = np.nonzero(seen)
    owners = np.repeat(np.arange(cohort.sizes[SUBJECT]), layout.whole_rowsize(cohort))
    pairs, counts = np.unique(label * cohort.sizes[SUBJECT] + owners[rows], return_counts=True)
    label, member = np.divmod(pairs, cohort.sizes[SUBJECT])

    variables = {ROWSIZE: xr.Variable(SUBJECT, counts, cohort[ROWSIZE].attrs)}
    for key, each in cohort.variables.items():
        if each.dims == (dim,):
            variables[str(key)] = _taken(each, SUBJECT, chosen[label])
        elif each.dims == (SUBJECT,) and key not in (SUBJECT, ROWSIZE):
            variables[str(key)] = _taken(each, SUBJECT, member)
        elif each.dims == (OBS,) and key not in layout.outcomes(cohort).values():
            variables[str(key)] = _taken(each, OBS, rows)
    variables[str(name)] = _taken(labels, SUBJECT, chosen[label])
    for key in keys:
        parts = (outcome.variables[key].isel({dim: at, OBS: own}) for at, own in enumerate(seen))
        variables[str(key)] = xr.Variable.concat(list(parts), OBS)
        variables[str(key)].encoding = {}
    ids = cohort[SUBJECT].values
    texts = np.array([arrays.as_label(each) for each in labels.values[chosen]], object)
    coords = {n: each for n, each in outcome.coords.variables.items() if _is_of_cells(each, dim)}
    coords[SUBJECT] = xr.Variable(
        SUBJECT, ids[member].astype(str).astype(object) + "/" + texts[label]
    )
    found = xr.Dataset(variables, coords, cohort.attrs)

    members = str(cohort[SUBJECT].attrs.get("long_name", "member"))
    step = f"Took each {members} under each {name} as a subject: {len(pairs):,} have readings"
    if n_empty := cohort.sizes[SUBJECT] * len(chosen) - len(pairs):
        step += f", and {n_empty:,} empty ones were passed over"
    if paired and (n_paired := np.count_nonzero(np.bincount(member) > 1)):
        step += (
            f". Of the {members} labels, {n_paired:,} appear under several, and so are paired. If "
            "equal labels are different members, give paired=False (--no-paired)"
        )
        while members in found.variables or members in found.dims:
            members += "_"
        found = found.assign({members: (SUBJECT, ids[member])}).assign_attrs({PAIRED_BY: members})
    return with_steps(found, [f"{step}."], [f"{step}."])


def _chosen(coordinate: xr.DataArray, wanted: Sequence[Any] | None) -> np.ndarray:
    """The positions of the groups that are compared."""
    known = [arrays.as_label(each) for each in coordinate.values]
    if len(set(known)) < len(known):
        raise InputError(
            f"{coordinate.name!r} repeats its labels along {coordinate.dims[0]!r}. Select one "
            "position for each, or read that dimension as part of the subject (--subject)."
        )
    if wanted is None or isinstance(wanted, str) or not np.iterable(wanted):
        return np.arange(len(known))
    for each in (each for each in wanted if arrays.as_label(each) not in known):
        raise unknown_name(f"{coordinate.name!r} group", each, known)
    return np.flatnonzero(np.isin(known, [arrays.as_label(each) for each in wanted]))


def _has_reading(outcomes: xr.Dataset, dim: Hashable) -> np.ndarray:
    """[label, reading]: whether any cell of any outcome has a value."""
    each = [
        own.notnull().any([d for d in own.dims if d not in (dim, OBS)]).transpose(dim, OBS).values
        for own in outcomes.values()
    ]
    if not (seen := np.any(each, axis=0)).any():
        raise InputError(f"{listed(outcomes)} has no reading under these labels of {dim!r}.")
    return seen


def _taken(variable: xr.Variable, dim: str, positions: np.ndarray) -> xr.Variable:
    return xr.Variable(dim, variable.values[positions], variable.attrs)


def _is_of_cells(variable: xr.Variable, dim: Hashable) -> bool:
    return not {dim, OBS, SUBJECT} & set(variable.dims)
