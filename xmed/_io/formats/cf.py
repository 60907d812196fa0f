"""netCDF, zarr and xarray objects: CF ragged datasets, (subject, time) arrays and samples."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from xmed._cohort.arrays import without_levels
from xmed._cohort.layout import COVARIATE, ROLE
from xmed._core.errors import InputError, listed
from xmed._io import chunks as roles
from xmed._io.cells import present, read_cell
from xmed._io.chunks import (
    Chunk,
    Wanted,
    fold,
    joined_ids,
    rows_per_chunk,
)
from xmed._io.files import File
from xmed._io.formats.cf_layouts import Layout, Ragged, aligned, lines_up, lone_subject_dim, owners
from xmed._io.formats.cf_variables import OUT_OF_RANGE, View, values_of
from xmed._io.formats.stored_datasets import open_stored, require_whole_sources
from xmed._io.options import FIRST, JoinedName, ReadOptions
from xmed._io.store.arrays import block_regions, block_sizes

# --- A dataset's outcomes that have dimensions of their own.
#
# Their values do not pass through the sort by subject. A column of positions goes in their place,
# and says afterwards which reading of which source each row of the cohort is.

ARRAY = "array:"  # followed by an outcome's name, a key of Chunk.names
ONE_CLOCK = "one clock"  # a key of Chunk.names, where all subjects lie along the same times
SAMPLES = "samples"  # likewise, where coordinates give each sample's subject and time
OF_CELLS = "of cells:"  # likewise, followed by a covariate that is a dimension of such an outcome

_FIRST_POSITION = 2**52  # far from any number that marks a missing value, yet exact as a float
_POSITIONS_IN_PART = 2**32
_RANGE = ("valid_range", "valid_min", "valid_max")
_MOST_MARKS = 5
_MOST_INVALID = 0.25  # of the values of a variable that seems to be as it was read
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

    @classmethod
    def of(cls, variable: xr.Variable, missing: Iterable[str]) -> Decoder:
        attrs, encoding = variable.attrs, variable.encoding
        marks = (read_cell(mark, ".")[0] for mark in missing)
        return cls(
            {key: attrs[key] for key in _CODING if key in attrs},
            {key: encoding[key] for key in (*_CODING, "dtype", "source") if key in encoding},
            tuple(mark for mark in marks if not np.isnan(mark)),
        )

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
        return Decoder.of(self.variable, self.view.read_options.missing)

    @property
    def dtype(self) -> np.dtype:
        return self.decoder(np.empty(0, self.variable.dtype)).dtype

    @property
    def attrs(self) -> dict[Any, Any]:
        return _without(self.variable.attrs, (*_CODING, *_LINKS))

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


def covariates_of_cells(view: View, arrays: dict[str, ArrayOutcome]) -> list[str]:
    """Those that were asked for, but lie along a dimension of an outcome, which keeps them."""
    dims = {dim for each in arrays.values() for dim in each.own_sizes}
    known = {fold(str(name)) for dim in dims for name in (dim, *view.on(dim))}
    return [name for name in view.read_options.covariates if fold(name) in known]


def notes_on(view: View, layout: Layout, arrays: dict[str, ArrayOutcome]) -> list[str]:
    """Warnings of what will not be read as it stands."""
    notes = []
    for name, each in arrays.items():
        if each.variable.attrs.keys() & _RANGE and (count := _outside_range(each.variable)[0]):
            notes.append(f"{OUT_OF_RANGE}: {count:,} in {name!r}.")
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


# --- netCDF, zarr and xarray objects: CF ragged datasets, (subject, time) arrays and samples.

Arrays = dict[str, ArrayOutcome]


@contextmanager
def viewed(
    data: File | xr.Dataset | xr.DataArray, label: str, read_options: ReadOptions
) -> Iterator[View]:
    source = data.label if isinstance(data, File) else label
    if read_options.is_events or read_options.wide:
        raise InputError(f"The options wide, code and preset are for tables, not for {source}.")
    with ExitStack() as stack:
        is_stored, is_copy = isinstance(data, File), False
        if isinstance(data, File):
            data, is_copy, notes = open_stored(data, read_options, stack)
        if isinstance(data, xr.DataArray):
            name = "value" if data.name is None else data.name
            data = data.to_dataset(name=read_options.values[0] if read_options.values else name)
        if not is_stored:
            require_whole_sources(data)
            data, notes = _without_stale_ranges(data)
        if "code_name" in data.variables and "code" in data.variables:
            raise InputError(
                f"{source} is an event cohort already. Open it with xarray.open_dataset, and save "
                "it as a store with cohort.xmed.to_zarr."
            )
        data = without_levels(data)
        if isinstance(subject := read_options.subject, JoinedName):
            read_options = replace(read_options, subject=str.__str__(subject))
            view = View(data, source, read_options, is_stored, is_copy)
            data = _with_joined_subjects(view, subject)
        if read_options.subject in data.coords and not data[read_options.subject].ndim:
            data = _with_one_subject(data, str(read_options.subject), is_stored and not is_copy)
        elif (dim := lone_subject_dim(data, read_options.subject)) is not None:
            data = _scalars_along(data, dim)
        yield View(_without_pandas_types(data), source, read_options, is_stored, is_copy, notes)


def _with_one_subject(data: xr.Dataset, subject: str, stays_in_file: bool) -> xr.Dataset:
    """For a file of one subject, whose id and covariates are scalar coordinates."""
    if stays_in_file:  # only Dask adds a dimension without reading the values
        arrays = {name: each.variable for name, each in data.items() if each.ndim > 1}
        sizes = {n: dict(zip(v.dims, block_sizes(v), strict=True)) for n, v in arrays.items()}
        data = data.assign({name: each.chunk(sizes[name]) for name, each in arrays.items()})
    return _scalars_along(data.expand_dims(subject), subject)


def _with_joined_subjects(view: View, subject: JoinedName) -> xr.Dataset:
    """With a variable of ids. If the parts lie along several dimensions, those become one."""
    data, keys = view.dataset, [view.find(part) for part in subject.parts]
    for key in (key for key in keys if view.variable(key).ndim != 1):
        raise InputError(
            f"{key!r} of {view.source} must lie along one dimension, to name subjects."
        )
    data = data.assign_coords(
        {key: view.variable(key) for key in keys if key not in data.variables}
    )
    name, dims = str.__str__(subject), list(dict.fromkeys(data[key].dims[0] for key in keys))
    if len(dims) > 1:
        stored = {
            n: v.variable for n, v in data.items() if view.is_stored and v.ndim > len(dims) + 1
        }
        for key, each in stored.items() if not view.is_copy else ():  # so that they stay lazy
            data[key] = each.chunk(dict(zip(each.dims, block_sizes(each), strict=True)))
        data = data.stack({name: dims}, create_index=False)
        outcomes = [v.variable for v in data.values() if v.ndim > 1 and name in v.dims]
        if numbers := [each for each in outcomes if each.dtype.kind in "iufb"]:
            data = data.isel({name: np.any([_has_values(each, name) for each in numbers], axis=0)})
    ids = joined_ids([view.cells(key, data.variables[key])[0] for key in keys])
    return data.assign_coords({name: (data[keys[0]].dims, ids.to_numpy(zero_copy_only=False))})


def _has_values(variable: xr.Variable, dim: Hashable) -> np.ndarray:
    decoder = Decoder.of(variable, ())
    data = variable.data
    data = data.map_blocks(decoder, dtype=float) if variable.chunks else decoder(data)
    others = tuple(at for at, each in enumerate(variable.dims) if each != dim)
    return np.asarray(~np.isnan(data).all(axis=others))


def _scalars_along(data: xr.Dataset, dim: Hashable) -> xr.Dataset:
    """The scalar coordinates as covariates of the one subject along `dim`."""
    scalars = {name: each for name, each in data.coords.variables.items() if not each.ndim}
    return data.assign_coords({name: each.set_dims([dim]) for name, each in scalars.items()})


def _without_pandas_types(data: xr.Dataset) -> xr.Dataset:
    """Coordinates that came from a DataFrame may keep types which xarray cannot slice."""
    plain = {}
    for name, each in data.variables.items():
        if not isinstance(each.dtype, np.dtype) and each.dtype.kind != "M":
            cells = pd.Series(each.values, dtype=object).infer_objects()
            if pd.api.types.is_numeric_dtype(each.dtype):
                cells = pd.to_numeric(cells.where(cells.notna(), np.nan))
            plain[name] = xr.Variable(each.dims, cells.to_numpy(), each.attrs, fastpath=True)
    coordinates = {name: plain.pop(name) for name in data.coords if name in plain}
    return data.assign_coords(coordinates).assign(plain)


def _without_stale_ranges(data: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """xarray keeps a valid range through arithmetic, masking, unpacking and joining.

    Values that a range is meant to blank are a few marks, and those that it misses are many.
    """
    stale = {}
    for name, each in data.variables.items():
        if each.dtype.kind not in "iuf" or not each.attrs.keys() & _RANGE:
            continue
        # Joined files keep the first one's encoding and range, and so does arithmetic in place.
        layers = each.data.dask.layers if each.chunks else ()
        n_files = sum(layer.startswith("open_dataset") for layer in layers)
        if "dtype" in each.encoding and n_files <= 1:
            first = each[next(iter(block_regions(each.dims, block_sizes(each))))]
            if _outside_range(first)[0] <= _MOST_INVALID * first.size:
                continue
        count, distinct = _outside_range(each)
        if len(distinct) > _MOST_MARKS:
            stale[name] = count
    data = data.copy()
    for name in stale:
        data.variables[name].attrs = _without(data.variables[name].attrs, _RANGE)
    return data, [
        f"The valid range of {name!r} was not applied. {count:,} values lie outside it, so it "
        "seems to predate a change to them. If it does hold, mask them with xarray's where."
        for name, count in stale.items()
    ]


def _outside_range(variable: xr.Variable) -> tuple[int, np.ndarray]:
    """How many values are, and a few different ones of them."""
    count, distinct = 0, np.empty(0)
    for region in block_regions(variable.dims, block_sizes(variable)):
        block = variable[region].compute()
        block.encoding = variable.encoding
        values = values_of(block)
        if values.out_of_range:
            block.attrs = _without(block.attrs, _RANGE)
            outside = values.array[values.missing & ~values_of(block).missing]
            distinct = np.union1d(distinct, outside)[: _MOST_MARKS + 1]
            count += values.out_of_range
    return count, distinct


def _outcomes(view: View, candidates: list[Hashable], arrays: Arrays) -> dict[str, Hashable]:
    """Those without dimensions of their own."""
    covariates = _covariates(view, candidates, arrays).values()
    values = view.values([name for name in candidates if name not in covariates])
    return {name: key for name, key in values.items() if name not in arrays}


def _covariates(view: View, candidates: list[Hashable], arrays: Arrays) -> dict[str, Hashable]:
    """Those of the variables along the readings that are covariates, by their roles."""
    read_options = view.read_options
    named = {name: view.find(name) for name in read_options.covariates if view.has(name)}
    if not read_options.covariates:
        values = view.values([]).values()
        named = {
            str(name): name
            for name in candidates
            if view.variable(name).attrs.get(ROLE) == COVARIATE
            or (arrays and name in view.dataset.coords)
            if name not in values
        }
    return {roles.COVARIATE + name: key for name, key in named.items() if key in candidates}


def read_ragged(
    view: View, layout: Layout, arrays: Arrays, part: int, block_size: int | None
) -> Iterator[Chunk]:
    dataset, ragged, time, (dim,) = view.dataset, layout.ragged, layout.time, layout.dims
    assert isinstance(ragged, Ragged)
    sampled = [n for each in ragged.samples for n in view.on(each) if n not in ragged.structure]
    dims = {name: view.variable(name).dims[0] for name in sampled if name != time}
    fitting = {name: own for name, own in dims.items() if lines_up(ragged, own, dim)}
    values = _outcomes(view, list(fitting), arrays)
    changing = _covariates(view, list(fitting), arrays)
    for name in values.values():
        if name not in fitting:
            raise InputError(f"{name!r} of {view.source} has no one value for each {time!r}.")
    for each in {dim, *(fitting[name] for name in values.values())} & {*ragged.counts}:
        if ragged.counts[each].sum() > dataset.sizes[each]:
            raise _miscounted(view, each)
    subjects = view.subjects(ragged.instance, ragged.structure, time, changing.values())
    yield replace(subjects.keep(present(subjects[roles.ID])), notes=ragged.notes)
    keys = {roles.WHEN: time, **{roles.OUTCOME + name: key for name, key in values.items()}}
    keys |= changing
    step = rows_per_chunk(len(keys) + len(arrays), block_size)
    for start in range(0, dataset.sizes[dim], step):
        span = slice(start, min(start + step, dataset.sizes[dim]))
        owner = owners(dataset, ragged, dim, span)
        ids = subjects[roles.ID].take(pa.array(owner, mask=owner < 0))
        columns, measured = {roles.ID: (ids, 0)}, np.full(len(owner), bool(arrays))
        for role, name in keys.items():
            variable, has = aligned(view.variable(name), ragged, dim, span, owner)
            cells, invalid = view.cells(name, variable, is_time=role == roles.WHEN)
            columns[role] = cells.take(pa.array(np.cumsum(has) - 1, mask=~has)), invalid
            measured |= has & role.startswith(roles.OUTCOME)
        _add_positions(columns, arrays, part, start, ~present(ids) & (owner >= 0))
        chunk = view.chunk(columns, range(span.start, span.stop), keys | _keys(arrays))
        if (present(chunk[roles.WHEN]) & (owner < 0)).any():  # CF allows only unused space
            raise _miscounted(view, dim)
        yield _of(subjects, chunk.keep(measured & (owner >= 0)))


def _keys(arrays: Arrays) -> dict[str, Hashable]:
    return {roles.OUTCOME + name: each.key for name, each in arrays.items()}


def _add_positions(
    columns: dict[str, Any], arrays: Arrays, part: int, start: int, doubtful: np.ndarray
) -> None:
    """Values are looked at only for the `doubtful` rows, which are no readings if empty."""
    positions = start + np.arange(len(doubtful))
    for name, each in arrays.items():
        measured: Any = True
        if doubtful.any():
            among_all = np.zeros(np.prod(each.reading_shape), bool)
            among_all[positions] = doubtful
            measured = each.measured(among_all)[positions]
        columns[roles.OUTCOME + name] = position_cells(part, positions, measured), 0


def _of(subjects: Chunk, readings: Chunk) -> Chunk:
    """The readings, less the empty ones of instances that are kept for later use (CF 9.6)."""
    used = present(readings[roles.ID])
    if not used.all():
        for role in readings.table.column_names:
            used |= present(readings[role]) & role.startswith(roles.OUTCOME)
    names = {**readings.names, roles.ID: subjects.names[roles.ID]}
    return replace(readings.keep(used), names=names, numbered=subjects.numbered)


def _miscounted(view: View, dim: Hashable) -> InputError:
    return InputError(
        f"The row sizes or index of {view.source} do not account for the "
        f"{view.dataset.sizes[dim]:,} readings along {dim!r}. Dataset.sel and isel break a ragged "
        "layout: convert the whole dataset, then select."
    )


def read_grid(
    view: View, layout: Layout, arrays: Arrays, part: int, block_size: int | None
) -> Iterator[Chunk]:
    (subject, sample), time = layout.dims, layout.time
    candidates = [name for name in view.on(subject, sample) if name != time]
    values = _outcomes(view, candidates, arrays)
    for name in values.values():
        view.require_dims(name, [{subject, sample}], f"along {(subject, sample)}")
    changing = _covariates(view, candidates, arrays) | _covariates(view, view.on(sample), {})
    subjects = view.subjects(subject, set(), time, changing.values())
    yield subjects.keep(present(subjects[roles.ID]))
    keys = {roles.WHEN: time, **{roles.OUTCOME + name: key for name, key in values.items()}}
    keys |= changing
    width = view.dataset.sizes[sample]
    step = max(1, rows_per_chunk(len(keys) + len(arrays), block_size) // max(1, width))
    for start in range(0, len(subjects), step):
        span = {subject: slice(start, start + step)}
        sizes = {subject: min(step, len(subjects) - start), sample: width}
        rows = np.repeat(np.arange(sizes[subject]) + start, width)
        columns = {roles.ID: (subjects[roles.ID].take(rows), 0)}
        for role, name in keys.items():
            variable = view.variable(name).isel(span, missing_dims="ignore").compute()
            columns[role] = view.cells(name, variable.set_dims(sizes), is_time=role == roles.WHEN)
        placed = present(columns[roles.ID][0]) & present(columns[roles.WHEN][0])
        doubtful = ~placed | (view.read_options.origin == FIRST)
        _add_positions(columns, arrays, part, start * width, doubtful)
        yield _of(subjects, replace(view.chunk(columns, rows, keys | _keys(arrays)), gaps=True))


def sample_options(
    view: View, layout: Layout, arrays: Arrays
) -> tuple[ReadOptions, tuple[str, ...]]:
    """The options that read the samples as a table, and the covariates that nobody named."""
    read_options = view.read_options
    for condition in read_options.where:
        if fold(condition.name) in map(fold, arrays):
            raise InputError(
                f"The condition {condition.text!r} needs one value for each sample, but "
                f"{condition.name!r} has many. Mask them with xarray's where."
            )
    taken = [layout.ids, layout.time]
    if (origin := read_options.origin_column) and view.has(origin):
        taken.append(view.find(origin))
    others = [name for name in view.on(*layout.dims) if name not in taken]
    values = _outcomes(view, [name for name in others if name not in view.dataset.coords], arrays)
    for name in values.values():
        view.require_dims(name, [set(layout.dims)], f"along {layout.dims[0]!r}")
    if not values and not arrays:
        raise InputError(f"{view.source} has no variable of numbers along {layout.dims[0]!r}.")
    rest = tuple(str(name) for name in others if name not in values.values())
    options = replace(
        read_options,
        subject=read_options.subject or str(layout.ids),
        time=read_options.time or str(layout.time),
        values=read_options.values or (*values, *arrays),
    )
    return options, () if read_options.covariates else rest


def read_samples(
    view: View, layout: Layout, arrays: Arrays, part: int, block_size: int | None, wanted: Wanted
) -> Iterator[Chunk]:
    """The variables along the samples as the rows of a table, under their own names."""
    (dim,) = layout.dims
    known = list(dict.fromkeys([*view.on(dim), dim, *(each.key for each in arrays.values())]))
    header = [str(name) for name in known]
    keys = {name: known[at] for name, at in wanted.match(header, view.source).items()}
    origin, step = view.read_options.origin_column, rows_per_chunk(len(keys), block_size)
    for start in range(0, view.dataset.sizes[dim], step):
        rows = range(start, min(start + step, view.dataset.sizes[dim]))
        columns, times = {}, [n for n, key in keys.items() if key == layout.time or n == origin]
        for name, key in keys.items():
            if view.variable(key).ndim > 1:
                columns[name] = position_cells(part, np.array(rows)), 0
            else:
                variable = view.variable(key)[rows.start : rows.stop]
                columns[name] = view.cells(key, variable, is_time=name in times)
        chunk = view.chunk(columns, rows, keys, times)
        if layout.time is not None:
            chunk = view.with_fixed_origin(chunk, str(origin), layout.time)
        yield replace(chunk, header=header)
