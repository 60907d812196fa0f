"""Notice that plain xarray has reordered a cohort's subjects or its readings, but not both.

Nothing ties a reading to its subject but its position. So a variable keeps a reference to its
first contents in its `encoding`, which xarray carries through `sortby`, `isel` and `reindex`, and
drops from anything that is computed anew. Ids also say in an attribute that they were ascending,
which lasts through any file format.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmed._core.errors import InputError, warn

WERE_SORTED = "order"  # the attribute of the ids

_AS_BUILT = "xmed_as_built"
_FIRST_READINGS = 2**20  # so that one chunk of a store is read


@dataclass(frozen=True, eq=False, repr=False)
class _AsBuilt:
    """A variable's first contents, by reference."""

    data: Any
    ids: Any = None  # kept by rowsize, since a join can replace the variable of ids
    unchecked: tuple[tuple[Any, Any], ...] = ()  # lazy (times, first times) selected from

    def __deepcopy__(self, memo: object) -> _AsBuilt:
        return self


def remember_subjects(
    ids: xr.Variable | None, rowsize: xr.Variable, covariates: Sequence[xr.Variable]
) -> None:
    _remember(rowsize, _AsBuilt(rowsize.data, None if ids is None else _contents(ids)))
    for variable in covariates if ids is None else (ids, *covariates):
        _remember(variable, _AsBuilt(_contents(variable)))


def remember_readings(time: xr.Variable, selected_from: xr.Variable | None) -> None:
    unchecked = () if selected_from is None else _comparisons(selected_from)
    lazy = tuple(pair for pair in unchecked if any(map(_is_lazy, pair)))
    _remember(time, _AsBuilt(time.data, unchecked=lazy))


def _remember(variable: xr.Variable, built: _AsBuilt) -> None:
    variable.encoding = {**variable.encoding, _AS_BUILT: built}


def require_subject_order(
    ids: xr.Variable | None,
    rowsize: xr.Variable,
    covariates: Sequence[xr.Variable],
    time: xr.Variable,
) -> bool:
    """Refuse subjects that moved without their readings. Returns whether they moved with them."""
    earlier = [_remembered_rowsize(ids, rowsize, covariates), _rowsize_by_id(ids, rowsize)]
    if all(each is None for each in earlier):
        return False
    # If the readings stayed, the earlier rowsize still fits them.
    steps = _steps_back(time)
    stayed = any(each is not None and _fits(steps, each) for each in earlier)
    if stayed or not _fits(steps, rowsize.values):
        raise InputError(
            "The cohort's subjects were reordered, as by Dataset.sortby or isel, so rowsize no "
            "longer says whose readings are whose. Keep the order, and select with "
            "cohort.xmed.sel."
        )
    return True


def require_reading_order(time: xr.Variable, *, may_compute: bool) -> None:
    """Refuse times that are the first ones in another order."""
    for now, first in _comparisons(time):
        affordable = may_compute or not (_is_lazy(now) or _is_lazy(first))
        if affordable and _is_rearranged(now, first):
            raise InputError(
                "The cohort's readings were reordered along obs, as by Dataset.sortby or isel, "
                "so rowsize no longer says whose readings are whose. Keep the order."
            )


def warn_of_unordered_times(
    ids: xr.Variable | None, rowsize: np.ndarray, time: xr.Variable
) -> None:
    """Times that were computed anew may be in any order, so there is only a doubt."""
    if _AS_BUILT in time.encoding or ids is None or WERE_SORTED not in ids.attrs:
        return
    first = time[:_FIRST_READINGS].compute()
    if not _fits(_steps_back(first), rowsize) and not _fits(_steps_back(-first), rowsize):
        warn(
            "Times no longer ascend within each subject. If the readings were reordered along "
            "obs, as by Dataset.sortby or isel, they now belong to the wrong subjects."
        )


def _remembered_rowsize(
    ids: xr.Variable | None, rowsize: xr.Variable, covariates: Sequence[xr.Variable]
) -> np.ndarray | None:
    """The first rowsize, if the subjects have moved since."""
    built = _built(rowsize)
    if built is None:
        return None
    if ids is not None and _built(ids) and _has_first_ids(ids, built.ids):
        # A covariate may have been shuffled on purpose.
        return None if _is_same(rowsize.data, built.data) else np.asarray(built.data)
    pairs = [(each.data, first.data) for each in (rowsize, *covariates) if (first := _built(each))]
    moved = not all(_is_same(now, first) for now, first in pairs)
    if not moved and ids is not None and (came_from := _origins(ids, built.ids)) is not None:
        # Either only the labels of the ids were exchanged, or subjects that look alike were.
        moved = all(_is_same(now, first[came_from]) for now, first in pairs)
    return np.asarray(built.data) if moved else None


def _has_first_ids(ids: xr.Variable, first: Any) -> bool:
    if _is_lazy(first) and ids.chunks is None and WERE_SORTED in ids.attrs:
        return True  # they were loaded, and `_rowsize_by_id` needs no second reading of the store
    return _is_same(_contents(ids), first)


def _origins(ids: xr.Variable, first: Any) -> np.ndarray | None:
    """Where each id was at first, if they are the same ids in another order."""
    if first is None or _is_same(_contents(ids), first):
        return None
    known = _index(first)
    came_from = known.get_indexer(_index(_contents(ids))) if known.is_unique else None
    return None if came_from is None or (came_from < 0).any() else came_from


def _rowsize_by_id(ids: xr.Variable | None, rowsize: xr.Variable) -> np.ndarray | None:
    """The rowsize in the order of the ids, if they were ascending and are no longer."""
    if ids is None or WERE_SORTED not in ids.attrs:
        return None
    if ids.chunks and (built := _built(ids)) and _is_untouched(ids.data, built.data):
        return None
    index = _index(_contents(ids))
    if index.is_monotonic_increasing:
        return None
    return rowsize.values[
        (index.astype(str) if "mixed" in index.inferred_type else index).argsort()
    ]


def _steps_back(time: xr.Variable) -> np.ndarray:
    """The readings that are earlier than the one before."""
    first = (time[:_FIRST_READINGS] if time.chunks else time).values
    return np.flatnonzero(first[1:] < first[:-1]) + 1


def _fits(steps_back: np.ndarray, rowsize: np.ndarray) -> bool:
    """Whether time runs back only between subjects."""
    return bool(np.isin(steps_back, np.cumsum(rowsize)).all())


def _comparisons(time: xr.Variable) -> tuple[tuple[Any, Any], ...]:
    built = _built(time)
    pairs = () if built is None else ((time.data, built.data), *built.unchecked)
    return tuple(pair for pair in pairs if not _is_untouched(*pair))


def _is_rearranged(now: Any, first: Any) -> bool:
    span = slice(_FIRST_READINGS if _is_lazy(now) or _is_lazy(first) else None)
    if now.dtype != first.dtype or now.dtype.itemsize != 8 or _is_same(now[span], first[span]):
        return False
    return _unordered_hash(now) == _unordered_hash(first)  # else they were edited in place


def _unordered_hash(times: Any) -> int:
    bits = (times if _is_lazy(times) else np.ascontiguousarray(times)).view(np.uint64)
    return int(((bits ^ (bits >> 32)) * np.uint64(0x9E3779B97F4A7C15) >> 16).sum())


def _built(variable: xr.Variable) -> _AsBuilt | None:
    """None also after some of the variable was selected, when positions cannot be compared."""
    built = variable.encoding.get(_AS_BUILT)
    return built if built is not None and built.data.shape == variable.shape else None


def _is_same(now: Any, first: Any) -> bool:
    if _is_untouched(now, first):
        return True
    if isinstance(now, pd.Index) and isinstance(first, pd.Index):
        return now.equals(first)
    try:
        now, first = np.asarray(now), np.asarray(first)
    except Exception:  # the store or the cluster that a loaded cohort came from may be gone
        return True
    return xr.Variable("at", now).equals(xr.Variable("at", first))


def _is_untouched(now: Any, first: Any) -> bool:
    return now is first or (_is_lazy(now) and _is_lazy(first) and now.name == first.name)


def _is_lazy(data: Any) -> bool:
    return hasattr(data, "dask")


def _contents(variable: xr.Variable) -> Any:
    return variable.to_index() if isinstance(variable, xr.IndexVariable) else variable.data


def _index(ids: Any) -> pd.Index:
    if isinstance(ids, pd.Index):
        return ids
    values = np.asarray(ids)
    return pd.Index(values.astype(object) if values.dtype.kind == "T" else values)
