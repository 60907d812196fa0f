"""A dataset's outcomes that have dimensions of their own.

Their values do not pass through the sort by subject. A column of positions goes in their place,
and says afterwards which reading of which source each row of the cohort is.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import xarray as xr

from xmed._core.errors import InputError, listed
from xmed._io.cells.numbers import read_cell
from xmed._io.formats.cf_layouts import Layout
from xmed._io.formats.cf_values import values_of
from xmed._io.formats.cf_variables import View
from xmed._io.store.rearranging import block_regions, block_sizes

ARRAY = "array:"  # followed by an outcome's name, a key of Chunk.names

_FIRST_POSITION = 2**52  # far from any number that marks a missing value, yet exact as a float
_POSITIONS_IN_PART = 2**32
_RANGE = ("valid_range", "valid_min", "valid_max")
_CODING = ("_FillValue", "missing_value", "_Unsigned", "scale_factor", "add_offset", *_RANGE)
# These point to variables that a cohort does not keep.
_LINKS = ("coordinates", "bounds", "ancillary_variables", "grid_mapping", "xmed_write_id")


def position_cells(part: int, positions: np.ndarray, measured: Any = True) -> pa.Array:
    coded = _FIRST_POSITION + part * _POSITIONS_IN_PART + positions
    return pa.array(np.where(measured, coded, np.nan), from_pandas=True)


def are_positions(column: np.ndarray) -> bool:
    return not (column < _FIRST_POSITION).any()


def rows_from(coded: np.ndarray, part: int) -> tuple[np.ndarray, np.ndarray]:
    """The cohort's rows that come from this part of the source, and their positions in it."""
    positions = coded - (_FIRST_POSITION + part * _POSITIONS_IN_PART)
    rows = np.flatnonzero((positions >= 0) & (positions < _POSITIONS_IN_PART))
    return rows, positions[rows].astype(np.int64)


@dataclass(frozen=True)
class Decoder:
    """Turns a block, as it is stored, into floats with NaN for what is missing."""

    attrs: dict[Any, Any]
    encoding: dict[Any, Any]
    marks: tuple[float, ...]

    def __call__(self, block: np.ndarray) -> np.ndarray:
        dims = [f"axis{at}" for at in range(block.ndim)]
        array, missing, _ = values_of(xr.Variable(dims, block, self.attrs, self.encoding))
        is_single = array.dtype.kind == "f" and array.itemsize <= 4
        array = array.astype(np.float32 if is_single else np.float64)
        array[missing | np.isin(array, np.array(self.marks, array.dtype))] = np.nan
        return array


@dataclass(frozen=True)
class ArrayOutcome:
    view: View
    key: Hashable
    reading_dims: tuple[Hashable, ...]

    @cached_property
    def variable(self) -> xr.Variable:
        return self.view.variable(self.key)

    @property
    def own_sizes(self) -> dict[Hashable, int]:
        return {dim: n for dim, n in self.variable.sizes.items() if dim not in self.reading_dims}

    @property
    def reading_shape(self) -> tuple[int, ...]:
        return tuple(self.variable.sizes[dim] for dim in self.reading_dims)

    @cached_property
    def decoder(self) -> Decoder:
        attrs, encoding = self.variable.attrs, self.variable.encoding
        marks = (read_cell(mark, ".")[0] for mark in self.view.read_options.missing)
        return Decoder(
            {key: attrs[key] for key in _CODING if key in attrs},
            {key: encoding[key] for key in (*_CODING, "dtype", "source") if key in encoding},
            tuple(mark for mark in marks if not np.isnan(mark)),
        )

    @property
    def dtype(self) -> np.dtype:
        return self.decoder(np.empty(0, self.variable.dtype)).dtype

    @property
    def attrs(self) -> dict[Any, Any]:
        return _without(self.variable.attrs, (*_CODING, *_LINKS))

    @property
    def has_valid_range(self) -> bool:
        return any(key in self.variable.attrs for key in _RANGE)

    def coordinates(self) -> dict[Hashable, xr.Variable]:
        """All that describes the cells, such as their latitudes and a mask, decoded and loaded."""
        view, dims = self.view, set(self.own_sizes)
        own = {
            name: xr.Variable(
                each.dims, np.asarray(each.values), _without(each.attrs, _LINKS), fastpath=True
            )
            for name, each in view.dataset.variables.items()
            if dims.issuperset(each.dims) and (each.dims or name in view.dataset.coords)
        }
        if view.is_stored:
            decoded = xr.decode_cf(xr.Dataset(own), decode_timedelta=False).variables
            own = {n: xr.Variable(v.dims, v.values, v.attrs) for n, v in decoded.items()}
        return own

    def measured(self, doubtful: np.ndarray) -> np.ndarray:
        """False for those of the `doubtful` readings that have no value in any cell."""
        empty, variable = doubtful.reshape(self.reading_shape).copy(), self.variable
        for region in block_regions(variable.dims, block_sizes(variable)) if empty.any() else ():
            own = empty[tuple(region[dim] for dim in self.reading_dims)]
            if own.any():
                block = variable[region].compute().transpose(*self.reading_dims, ...).values
                own &= np.isnan(self.decoder(block)).reshape(*own.shape, -1).all(axis=-1)
        return ~empty.ravel()


def _without(attrs: dict[Any, Any], keys: Iterable[str]) -> dict[Any, Any]:
    return {key: value for key, value in attrs.items() if key not in keys}


def array_outcomes(view: View, layout: Layout) -> dict[str, ArrayOutcome]:
    """Those that were named, or else all."""
    readings, dataset = set(layout.dims), view.dataset
    others = {layout.ragged.instance, *layout.ragged.samples} - readings if layout.ragged else set()
    fitting = [
        name
        for name, each in dataset.variables.items()
        if readings < set(each.dims) and others.isdisjoint(each.dims) and name not in view.bounds
    ]
    chosen = view.values([name for name in fitting if name not in dataset.coords])
    found = {n: ArrayOutcome(view, key, layout.dims) for n, key in chosen.items() if key in fitting}
    for name, each in found.items():
        if each.variable.dtype.kind not in "iufb":
            raise InputError(f"{name!r} of {view.source} does not hold numbers.")
        if empty := [dim for dim, size in each.own_sizes.items() if not size]:
            raise InputError(f"{name!r} of {view.source} has nothing along {listed(empty)}.")
    return found


def notes_on(view: View, layout: Layout, arrays: dict[str, ArrayOutcome]) -> list[str]:
    """Warnings of what will not be read as it stands."""
    notes = []
    if limited := [name for name, each in arrays.items() if each.has_valid_range]:
        notes.append(f"Any values of {listed(limited)} outside the valid range count as missing.")
    readings = {*layout.dims, *([layout.ragged.instance] if layout.ragged else [])}
    kept = {each.key for each in arrays.values()} | view.bounds
    left_out = [
        f"{name}({', '.join(map(str, each.dims))})"
        for name, each in view.dataset.variables.items()
        if name not in kept and readings & set(each.dims) and set(each.dims) - readings
    ]
    if left_out and not view.read_options.values:
        notes.append(f"Left out {listed(left_out)}, as neither outcomes nor covariates.")
    return notes
