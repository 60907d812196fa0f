"""Outcomes with dimensions of their own, such as npx(obs, protein). Each position is a cell."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xmed._cohort import layout
from xmed._cohort.layout import OBS
from xmed._core.errors import InputError, listed, unknown_name


def array_outcomes(cohort: xr.Dataset) -> dict[str, Hashable]:
    """The variables on `obs` and further dimensions, by their users' names."""
    return {
        layout.user_name(cohort, name) if str(name).endswith("_") else str(name): name
        for name, each in cohort.variables.items()
        if layout.OBS in each.dims and each.ndim > 1 and name not in cohort.coords
    }


def own_sizes(cohort: xr.Dataset, variable: Hashable) -> dict[Hashable, int]:
    """The dimensions other than `obs`, in the variable's order. Empty for a plain column."""
    return {dim: n for dim, n in cohort.variables[variable].sizes.items() if dim != layout.OBS}


def own_coordinates(dataset: xr.Dataset, dims: Sequence[Hashable]) -> dict[Hashable, xr.Variable]:
    """The coordinates that lie along these dimensions and no others."""
    coordinates = dataset.coords.variables.items()
    return {name: each for name, each in coordinates if each.dims and set(each.dims) <= set(dims)}


def without_levels(dataset: xr.Dataset) -> xr.Dataset:
    """With the levels of each MultiIndex as plain coordinates, which files can hold."""
    indexes = dataset.xindexes
    stacked = [dim for dim in dataset.dims if dim in indexes and indexes.is_multi(dim)]
    return dataset.reset_index(stacked) if stacked else dataset


def naming_coordinates(dataset: xr.Dataset, dims: Sequence[Hashable]) -> list[Hashable]:
    """What tells a reader which cell is meant: each dimension, or a latitude and a longitude."""
    unlabelled = {dim for dim in dims if dim not in dataset.variables}
    placing = [
        name
        for name, each in own_coordinates(dataset, dims).items()
        if set(each.dims) <= unlabelled and (compass_axis(name, each) or _has_names(each))
    ]
    return [*dims, *placing]


def compass_axis(name: Hashable, variable: xr.Variable) -> str | None:
    """Whether a coordinate is a "latitude" or a "longitude" (CF 4.1, 4.2)."""
    units = str(variable.attrs.get("units", "")).lower().replace("degrees", "degree")
    names = {str(name).lower(), variable.attrs.get("standard_name")}
    for axis, side in (("latitude", "north"), ("longitude", "east")):
        if names & {axis, axis[:3]} or units in (f"degree_{side}", f"degree_{side[0]}"):
            return axis
    return None


def _has_names(variable: xr.Variable) -> bool:
    is_text = variable.ndim == 1 and variable.dtype.kind in "OUST"
    return is_text and pd.Index(variable.values.astype(object)).is_unique


def cell_names(
    dataset: xr.Dataset, sizes: Mapping[Hashable, int], cells: np.ndarray | None = None
) -> list[str]:
    """Such as "lat=10, lon=20", for all cells in C order or for those at these flat positions."""
    shape = tuple(sizes.values())
    cells = np.arange(np.prod(shape, dtype=int)) if cells is None else cells
    at = dict(zip(sizes, np.unravel_index(cells, shape), strict=True))
    parts = []
    for name in naming_coordinates(dataset, list(sizes)):
        variable = dataset[name].variable
        values = variable.values[tuple(at[dim] for dim in variable.dims)]
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        texts = [f"{name}={as_label(each)}" for each in distinct]
        parts.append([texts[code] for code in codes])
    return [", ".join(each) for each in zip(*parts, strict=True)]


def selected_cell(cohort: xr.Dataset) -> str:
    """Such as "protein=IL6", from the scalar coordinates that selecting a cell leaves behind."""
    scalars = {name: each for name, each in cohort.coords.variables.items() if not each.ndim}
    return ", ".join(f"{name}={as_label(each.values[()])}" for name, each in scalars.items())


def as_label(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{float(str(value)):.8g}"  # enough to tell masses apart, and 0.1 in any precision
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    if hasattr(value, "calendar"):
        return str(value).removesuffix(" 00:00:00")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def has_dimensions(cohort: xr.Dataset, name: str, variable: Hashable) -> InputError:
    """The error for one test of many cells."""
    sizes = own_sizes(cohort, variable)
    first = {dim: cohort[dim].values[0] if size else 0 for dim, size in sizes.items()}
    keywords = ", ".join(f"{dim}={_as_code(value)}" for dim, value in first.items())
    flags = " ".join(f"--select '{dim}={as_label(value)}'" for dim, value in first.items())
    return InputError(
        f"{name!r} has {np.prod(list(sizes.values())):,} cells along {listed(sizes)}. Select one, "
        f"as with cohort.sel({keywords}) or {flags}, or test them all with xmed.screen "
        "(xmed screen)."
    )


def _as_code(value: Any) -> str:
    is_number = np.asarray(value).dtype.kind in "biuf"
    return str(value) if is_number else repr(as_label(value))


def select_cells(cohort: xr.Dataset, choices: Sequence[str]) -> xr.Dataset:
    """Select by texts such as "protein=IL6", "protein=IL6,TNF" and "lat=-5:5"."""
    for choice in choices:
        name, equals, wanted = (part.strip() for part in choice.partition("="))
        if not equals or not wanted:
            raise InputError(f"--select takes COORDINATE=VALUE, not {choice!r}.")
        dims = [dim for each in array_outcomes(cohort).values() for dim in own_sizes(cohort, each)]
        if not dims:
            raise InputError(
                f"--select {choice!r} is for an outcome with dimensions of its own, and the "
                "cohort has none left. Choose outcomes with --value and subjects with --where."
            )
        along = [n for n, each in own_coordinates(cohort, dims).items() if each.ndim == 1]
        known = {str(each): each for each in (*dims, *along)}
        if name not in known:
            raise unknown_name("one-dimensional coordinate", name, known)
        coordinate = cohort[known[name]]
        cohort = cohort.isel({coordinate.dims[0]: _positions(coordinate, wanted)})
    return cohort


def _positions(coordinate: xr.DataArray, wanted: str) -> int | np.ndarray:
    """One position for one value that occurs once, so that its dimension goes."""
    values = coordinate.values
    labels = np.array([as_label(each) for each in values], object)
    is_longitude = compass_axis(coordinate.name, coordinate.variable) == "longitude"

    def matching(text: str) -> np.ndarray:
        if values.dtype.kind in "iuf" and (number := _number(text)) is not None:
            exact = values == (values.dtype.type(number) if values.dtype.kind == "f" else number)
            exact |= is_longitude and np.isfinite(number) and _within_arc(values, number, number)
            return np.flatnonzero(exact if exact.any() else labels == as_label(number))
        return np.flatnonzero(labels == text)

    if len(found := matching(wanted)):
        return int(found[0]) if len(found) == 1 else found
    ends = [_number(end) for end in wanted.split(":")]
    if values.dtype.kind in "iuf" and len(ends) == 2 and None not in ends:
        low, high = np.array(ends, values.dtype if values.dtype.kind == "f" else float)
        inside = (values >= min(low, high)) & (values <= max(low, high))
        if is_longitude and np.isfinite([low, high]).all():
            inside = _within_arc(values, float(low), float(high))
        if not len(found := np.flatnonzero(inside)):
            raise InputError(f"No {coordinate.name!r} lies from {low:g} to {high:g}.")
        return found
    texts = [text.strip() for text in wanted.split(",")]
    for text in texts:
        if not len(matching(text)):
            raise unknown_name(str(coordinate.name), text, labels)
    return pd.unique(np.concatenate([matching(text) for text in texts]))


def _within_arc(longitudes: np.ndarray, first: float, last: float) -> np.ndarray:
    """Eastwards, whichever way the grid counts. Ends that descend mean the shorter way round."""
    if 180 < first - last < 360:
        last += 360
    elif first > last:
        first, last = last, first
    blur = 1e-4  # of a degree, as single precision may leave it
    return (longitudes.astype(float) - first + blur) % 360 <= last - first + 2 * blur


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


# --- Many outcomes as a few (obs, outcome) matrices, and a lazy matrix as many columns.
#
# A store keeps thousands of columns side by side in one array. Each column remembers in its
# `encoding` where it came from, so that work on many of them is done on that array.

_IN_STACK = "xmed_in_stack"


@dataclass(frozen=True, eq=False, repr=False)
class _InStack:
    stack: Any
    position: int
    column_name: str  # Dask's, which changes with the values

    def __deepcopy__(self, memo: object) -> _InStack:
        return self


class Run(NamedTuple):
    """Neighbouring variables, and the lazy matrix that has them as its columns, if one does."""

    variables: list[Hashable]
    stack: Any | None


def unstacked(stack: Any, attrs: Sequence[dict[Any, Any]]) -> list[xr.Variable]:
    """The columns of a Dask matrix. Slicing it would take ten times as long."""
    import dask.array as da
    from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
    from dask.task_spec import Task, TaskRef

    graph, meta = stack.__dask_graph__(), np.empty(0, stack.dtype)
    places = ((block, at) for block, width in enumerate(stack.chunks[1]) for at in range(width))
    columns = []
    for position, ((block, at), own) in enumerate(zip(places, attrs, strict=True)):
        name = f"xmed-column-{position}-{stack.name}"
        tasks = {
            (name, row): Task((name, row), _column, TaskRef((stack.name, row, block)), at)
            for row in range(stack.numblocks[0])
        }
        layers = {**graph.layers, name: MaterializedLayer(tasks)}
        needs = {**graph.dependencies, name: {stack.name}}
        data = da.Array(HighLevelGraph(layers, needs), name, stack.chunks[:1], meta=meta)
        encoding = {_IN_STACK: _InStack(stack, position, name)}
        columns.append(xr.Variable((OBS,), data, own, encoding, fastpath=True))
    return columns


def _column(block: np.ndarray, at: int) -> np.ndarray:
    return block[:, at].copy()


def runs_of(cohort: xr.Dataset, variables: Sequence[Hashable]) -> Iterator[Run]:
    """The variables in order, in runs that are columns of one stack or of none."""
    places = {name: _place(cohort.variables[name]) for name in variables}
    for _, run in itertools.groupby(variables, lambda n: id(getattr(places[n], "stack", None))):
        names = list(run)
        found = [place for name in names if (place := places[name])]
        if not found:
            yield Run(names, None)
            continue
        positions = np.array([place.position for place in found])
        in_step = (np.diff(positions) == 1).all()
        chosen = slice(int(positions[0]), int(positions[-1]) + 1) if in_step else positions
        yield Run(names, found[0].stack[:, chosen])


def _place(variable: xr.Variable) -> _InStack | None:
    place = variable.encoding.get(_IN_STACK)
    return place if place and variable.chunks and variable.data.name == place.column_name else None


def as_matrices(cohort: xr.Dataset, variables: Sequence[Hashable]) -> Iterator[Any]:
    """NumPy or Dask matrices whose columns, end to end, are the variables' cells in C order."""
    for names, stack in runs_of(cohort, variables):
        if stack is not None:
            yield stack
            continue
        for name in names:
            variable = cohort.variables[name]
            if variable.ndim == 1:
                yield variable.data[:, None]
            else:
                yield _flattened(variable.transpose(OBS, ...).data)


def _flattened(data: Any) -> Any:
    shape = (data.shape[0], int(np.prod(data.shape[1:])))
    if data.ndim == 2 or not hasattr(data, "dask") or not data.size:
        return data.reshape(shape)
    # Cells of a chunk are neighbours in C order if the dimensions before its last cut are single.
    last_cut = max(axis for axis in range(data.ndim) if axis < 2 or data.numblocks[axis] > 1)
    return data.rechunk(dict.fromkeys(range(1, last_cut), 1)).reshape(shape)
