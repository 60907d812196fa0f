"""Choose subjects from a cohort, each with all of its readings."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmed._cohort.conditions import Condition, parse_conditions
from xmed._cohort.definition import DEFINITION, subjects_kept, with_steps
from xmed._cohort.layout import (
    CODE_READINGS,
    CODE_SUBJECTS,
    OBS,
    SUBJECT,
    checked_rowsize,
    covariates,
    find_covariate,
    is_events,
    remembering_order,
)
from xmed._cohort.stacks import runs_of, unstacked
from xmed._core.errors import InputError, listed, warn


def subject_positions(cohort: xr.Dataset, ids: Any) -> np.ndarray:
    """Where the subjects with these ids are. A slice of ids includes both of its ends."""
    known = pd.Index(cohort[SUBJECT].values)
    if isinstance(ids, slice):
        try:
            return np.arange(len(known))[known.slice_indexer(ids.start, ids.stop, ids.step)]
        except (KeyError, TypeError):
            raise InputError(f"The ends of {ids} are not like the cohort's ids.") from None
    wanted = pd.Index(list(ids) if isinstance(ids, set) else np.atleast_1d(ids))
    if not known.is_unique:
        raise InputError(f"The cohort repeats subjects {listed(known[known.duplicated()])}.")
    positions = known.get_indexer(wanted)
    if (positions < 0).any():  # an id that was the text "7" is kept as the integer 7
        positions = known.astype(str).get_indexer(wanted.astype(str))
    if (positions < 0).any():
        raise InputError(f"The cohort has no subject {listed(wanted[positions < 0])}.")
    return positions


def select_where(cohort: xr.Dataset, where: str | Sequence[str] | None) -> xr.Dataset:
    """The subjects whose covariates meet every condition. Its definition counts the others."""
    conditions = parse_conditions(where)
    if not conditions:
        return cohort
    keep, steps = np.ones(len(checked_rowsize(cohort)), bool), []
    without_ids = []
    for condition in conditions:
        covariate, before = _covariate_of(condition, cohort), int(keep.sum())
        values = covariate.values
        keep &= condition.holds(values, covariate.attrs)
        if not keep.any():
            known = listed(pd.Series(values).dropna().drop_duplicates().sort_values(), 10)
            raise InputError(
                f"No subject is left where {condition.text}. {condition.name!r} has {known}."
            )
        _warn_of_absent_values(condition, values)
        text, counts = condition.in_words(covariate.attrs), (before, int(keep.sum()))
        steps.append(subjects_kept(text, *counts))
        public = condition.without_ids if _names_ids(condition, cohort) else text
        without_ids.append(subjects_kept(public, *counts))
    chosen = cohort if keep.all() else select_subjects(cohort, keep)
    chosen = chosen.copy()
    chosen.attrs = dict(cohort.attrs)  # the conditions' steps replace that of the selection
    return with_steps(chosen, steps, without_ids)


def where_without_ids(cohort: xr.Dataset, where: str | Sequence[str] | None) -> list[str]:
    """The conditions as a result may repeat them."""
    return [
        each.without_ids if _names_ids(each, cohort) else each.text
        for each in parse_conditions(where)
    ]


def _names_ids(condition: Condition, cohort: xr.Dataset) -> bool:
    return condition.is_named_as_ids or _is_on_ids(condition, cohort)


def _is_on_ids(condition: Condition, cohort: xr.Dataset) -> bool:
    ids = cohort.variables.get(SUBJECT)
    names = () if ids is None else (SUBJECT, str(ids.attrs.get("long_name", "")).casefold())
    return condition.name.casefold() in names and condition.name not in covariates(cohort)


def _covariate_of(condition: Condition, cohort: xr.Dataset) -> xr.DataArray:
    name, known = condition.name, covariates(cohort)
    if _is_on_ids(condition, cohort):
        return cohort[SUBJECT]
    if name not in known:
        alike = [each for each in known if each.casefold() == name.casefold()]
        name = alike[0] if len(alike) == 1 else name
    try:
        return find_covariate(cohort, name)
    except InputError as error:
        raise InputError(
            f"{error} A condition on a cohort chooses subjects; choose rows as the files are read."
        ) from None


def _warn_of_absent_values(condition: Condition, values: np.ndarray) -> None:
    """A misspelt value would quietly keep or lose a whole group."""
    if condition.order is None and values.dtype.kind in "OUT":
        distinct = pd.unique(values.astype(object))
        absent = [each.text for each in condition.absent_from(distinct)]
        if absent:
            warn(f"No subject has {listed(absent)} as {condition.name!r}.")
        if near_misses := condition.near_misses(distinct):
            warn(condition.warning_of(near_misses))


def select_subjects(cohort: xr.Dataset, positions_or_mask: Any) -> xr.Dataset:
    """The cohort of these subjects, in the cohort's own order. Lazy readings stay lazy."""
    rowsize = checked_rowsize(cohort)
    if isinstance(positions_or_mask, xr.DataArray) and positions_or_mask.dtype.kind == "b":
        positions_or_mask = _aligned(positions_or_mask, cohort)
    keep = _mask(positions_or_mask, len(rowsize))
    edges = np.concatenate([[0], np.cumsum(rowsize)])
    on_obs = {name: each for name, each in cohort.variables.items() if OBS in each.dims}
    stale = [CODE_READINGS, CODE_SUBJECTS] if is_events(cohort) else []
    chosen = cohort.drop_vars([*on_obs, *stale], errors="ignore")
    chosen = chosen.isel({SUBJECT: np.flatnonzero(keep)})
    # A reading is kept when an odd number of these flips are at or before it.
    flips = edges[np.flatnonzero(np.diff(keep, prepend=False, append=False))]
    kept: dict[Hashable, xr.Variable] = {}
    for names, stack in runs_of(cohort, list(on_obs)):
        own = [on_obs[name] for name in names]
        if stack is None:
            data = (_kept(each.data, each.dims.index(OBS), flips) for each in own)
            own = [xr.Variable(v.dims, d, v.attrs) for v, d in zip(own, data, strict=True)]
        else:
            own = unstacked(_kept(stack, 0, flips), [each.attrs for each in own])
        kept |= zip(names, own, strict=True)
    chosen = chosen.assign(kept)  # at once, since each assignment copies the whole Dataset
    chosen = chosen.set_coords([name for name in on_obs if name in cohort.coords])
    chosen.encoding = dict(cohort.encoding)
    if DEFINITION in cohort.attrs and not keep.all():
        step = f"Selected {keep.sum():,} of those {len(keep):,} subjects."
        chosen = with_steps(chosen, [step], [step])
    return remembering_order(chosen, selected_from=cohort)


def _aligned(mask: xr.DataArray, cohort: xr.Dataset) -> xr.DataArray:
    if mask.dims != (SUBJECT,):
        raise InputError(f"Select with a mask along {SUBJECT}, not along {listed(mask.dims)}.")
    if SUBJECT not in mask.indexes or SUBJECT not in cohort.indexes:
        return mask
    positions = mask.indexes[SUBJECT].get_indexer(cohort.indexes[SUBJECT])
    if (positions < 0).any():
        raise InputError(
            f"The mask has no subject {listed(cohort.indexes[SUBJECT][positions < 0])}."
        )
    return mask[positions]


def _mask(selection: Any, count: int) -> np.ndarray:
    if isinstance(selection, slice):
        selection = np.arange(count)[selection]
    selection = np.atleast_1d(selection)
    if selection.dtype.kind == "b":
        if selection.shape != (count,):
            raise InputError(
                f"A mask needs one entry for each of {count:,} subjects, not {selection.size:,}."
            )
        return selection
    if selection.ndim != 1 or (selection.size and selection.dtype.kind not in "iu"):
        raise InputError("Select subjects by whole-number positions, a slice or a boolean mask.")
    outside = selection[(selection >= count) | (selection < -count)]
    if outside.size:
        raise InputError(f"The cohort has {count:,} subjects: no position {listed(outside)}.")
    keep = np.zeros(count, bool)
    keep[selection.astype(np.int64)] = True
    if keep.sum() != selection.size:
        raise InputError("The selection repeats a subject, and a cohort holds each only once.")
    return keep


def _kept(data: Any, axis: int, flips: np.ndarray) -> Any:
    if not hasattr(data, "dask"):
        return _keep_runs(np.asarray(data), _runs(flips, 0, data.shape[axis]), axis)
    import dask.array as da

    edges = np.cumsum([0, *data.chunks[axis]])
    before = (slice(None),) * axis
    blocks = []
    for number in range(data.numblocks[axis]):
        runs = _runs(flips, edges[number], edges[number + 1])
        if size := int(runs[1::2].sum()):
            block = data.blocks[(*before, number)]
            chunks = (*block.chunks[:axis], (size,), *block.chunks[axis + 1 :])
            blocks.append(block.map_blocks(_keep_runs, runs, axis, chunks=chunks, meta=data._meta))
    return da.concatenate(blocks, axis) if blocks else data[(*before, slice(0))]


def _runs(flips: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Lengths of the stretches from start to stop that are dropped and kept, in turn."""
    first, last = np.searchsorted(flips, start, "right"), np.searchsorted(flips, stop, "right")
    runs = np.diff([start] * (1 + first % 2), append=np.append(flips[first:last], stop))
    return runs.astype(np.min_scalar_type(runs.max()))  # they travel in the graph


def _keep_runs(block: np.ndarray, runs: np.ndarray, axis: int) -> np.ndarray:
    return block.compress(np.repeat(np.arange(len(runs)) % 2 == 1, runs.astype(np.intp)), axis)
