"""netCDF, zarr and xarray objects: CF ragged datasets and (subject, time) arrays."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import xarray as xr

from xmed._errors import InputError, listed, unknown_name
from xmed._io import chunks as roles
from xmed._io.cells.labels import is_text, present, without_missing
from xmed._io.cells.typed import to_arrow
from xmed._io.chunks import Chunk, find_name, import_extra, rows_per_chunk
from xmed._io.files import File, opened
from xmed._io.formats.cf_ragged import Ragged, aligned, find_ragged, lines_up, owners
from xmed._io.formats.local import local_copy
from xmed._io.options import ReadOptions, flag

_ID_NAMES = ("id", "subject")
_DEPTH_NAMES = ("z", "depth", "altitude", "pressure")


def read_dataset_file(
    file: File, read_options: ReadOptions, block_size: int | None
) -> Iterator[Chunk]:
    with ExitStack() as stack:
        options: dict[str, Any] = {"engine": "netcdf4"}
        if file.is_zarr:
            storage = dict(read_options.storage_options) if "://" in file.url else None
            path = file.url
            options = {"engine": "zarr", "consolidated": False, "storage_options": storage or None}
        else:
            import_extra("netCDF4", "netcdf", "netCDF files")
            stream = stack.enter_context(opened(file, read_options.storage_options))
            path = stack.enter_context(local_copy(stream))
        try:
            dataset = xr.open_dataset(path, cache=False, decode_timedelta=False, **options)
        except ValueError as error:
            raise InputError(f"Cannot read {file.label}: {error}") from None
        yield from read_dataset(stack.enter_context(dataset), file.label, read_options, block_size)


def read_dataset(
    data: xr.Dataset | xr.DataArray, source: str, read_options: ReadOptions, block_size: int | None
) -> Iterator[Chunk]:
    if read_options.is_events or read_options.wide:
        raise InputError(f"The options wide, code and preset are for tables, not for {source}.")
    if isinstance(data, xr.DataArray):
        name = (
            read_options.values[0]
            if read_options.values
            else "value"
            if data.name is None
            else data.name
        )
        data = data.to_dataset(name=name)
    if "code_name" in data.variables and "code" in data.variables:
        raise InputError(
            f"{source} is an event cohort already. Open it with xarray.open_dataset, and save it "
            "as a store with cohort.xmed.to_zarr."
        )
    view = _View(data, source, read_options, block_size)
    ragged = find_ragged(data, source)
    yield from _read_ragged(view, ragged) if ragged else _read_grid(view)


@dataclass(frozen=True)
class _View:
    """Finds a dataset's variables by the user's names, and turns their cells into chunks."""

    dataset: xr.Dataset
    source: str
    read_options: ReadOptions
    block_size: int | None

    def find(self, name: str) -> Hashable:
        known = list(dict.fromkeys([*self.dataset.variables, *self.dataset.dims]))
        position = find_name(name, [str(each) for each in known], self.source)
        if position is None:
            raise unknown_name("variable", name, known)
        return known[position]

    def variable(self, name: Hashable) -> xr.Variable:
        return self.dataset[name].variable

    def on(self, *dims: Hashable) -> list[Hashable]:
        variables = self.dataset.variables.items()
        return [n for n, v in variables if set(v.dims) == set(dims) and v.dtype.kind != "V"]

    def time(self, candidates: Sequence[Hashable]) -> Hashable:
        if self.read_options.time is not None:
            return self.find(self.read_options.time)
        for axis, names in (("T", ("time",)), ("Z", _DEPTH_NAMES)):
            for name in candidates:
                attrs = self.variable(name).attrs
                known = str(name).lower() in names or attrs.get("standard_name") in names
                if known or attrs.get("axis") == axis:
                    return name
        raise InputError(
            f"Name the variable of {self.source} that orders the readings with {flag('time')}. "
            f"Choose from: {listed(candidates, 20)}."
        )

    def values(self, candidates: Sequence[Hashable]) -> dict[str, Hashable]:
        if self.read_options.values:
            return {name: self.find(name) for name in self.read_options.values}
        variables = self.dataset.variables
        ancillary = " ".join(v.attrs.get("ancillary_variables", "") for v in variables.values())
        numeric = [name for name in candidates if variables[name].dtype.kind in "iufb"]
        return {str(name): name for name in numeric if str(name) not in ancillary.split()}

    def cells(self, array: np.ndarray) -> pa.Array:
        if array.dtype.kind == "O" and len(array) and hasattr(array[0], "calendar"):
            raise InputError(
                f"{self.source} has dates in the {array[0].calendar} calendar. Open it with "
                "xarray.open_dataset(..., decode_times=False) to use its times as numbers."
            )
        cells = to_arrow(
            array.astype(array.dtype.newbyteorder("=")) if array.dtype.kind in "iuf" else array
        )
        return without_missing(cells, self.read_options, typed=True) if is_text(cells) else cells

    def chunk(self, columns: dict[str, pa.Array], rows: Any, keys: dict[str, Hashable]) -> Chunk:
        units = {role: self.variable(key).attrs.get("units") for role, key in keys.items()}
        return Chunk(
            pa.table(columns),
            rows,
            self.source,
            "position",
            names={role: str(key) for role, key in keys.items()},
            units={role: str(unit) for role, unit in units.items() if unit},
        )

    def subjects(self, dim: Hashable, structure: set[Hashable]) -> Chunk:
        """The ids and covariates along `dim`. With none named, every variable there is one."""
        read_options, own = (
            self.read_options,
            [name for name in self.on(dim) if name not in structure],
        )
        key = self._id(dim, own, structure)
        ids = self.cells(self.variable(key).values)
        distinct = len(ids.unique()) == len(ids)
        if not distinct and read_options.subject is None:
            raise InputError(
                f"{key!r} of {self.source} repeats ids. Name it with {flag('subject')} to pool "
                f"them, or name the dimension {dim!r} to number the subjects."
            )
        keys = {roles.COVARIATE + str(name): name for name in own if name != key and distinct}
        if read_options.covariates:
            asked = [name for name in read_options.covariates if self._has(name)]
            keys = {roles.COVARIATE + name: self.find(name) for name in asked}
        if read_options.origin_column and self._has(read_options.origin_column):
            keys[roles.ORIGIN] = self.find(read_options.origin_column)
        for name in keys.values():
            self.require_dims(name, [{dim}], "one value for each subject")
        columns = {role: self.cells(self.variable(name).values) for role, name in keys.items()}
        chunk = self.chunk({roles.ID: ids, **columns}, range(len(ids)), {roles.ID: key, **keys})
        return replace(chunk, header=[str(name) for name in own])

    def _has(self, name: str) -> bool:
        return find_name(name, list(map(str, self.dataset.variables)), self.source) is not None

    def _id(self, dim: Hashable, own: list[Hashable], structure: set[Hashable]) -> Hashable:
        if self.read_options.subject is None:
            marked = [n for n in own if str(self.variable(n).attrs.get("cf_role")).endswith("_id")]
            named = [name for name in own if str(name).lower() in _ID_NAMES]
            return [*marked, *named, dim][0]
        key = self.find(self.read_options.subject)
        if key in structure:
            return dim
        self.require_dims(key, [{dim}], "one id for each subject")
        return key

    def require_dims(self, name: Hashable, allowed: list[set[Hashable]], what: str) -> None:
        dims = self.variable(name).dims
        if set(dims) not in allowed:
            raise InputError(f"{name!r} of {self.source} lies along {dims}, but should be {what}.")


def _read_ragged(view: _View, ragged: Ragged) -> Iterator[Chunk]:
    dataset = view.dataset
    sampled = [n for dim in ragged.samples for n in view.on(dim) if n not in ragged.structure]
    time = view.time(sampled)
    view.require_dims(time, [{dim} for dim in ragged.samples], "one time for each reading")
    (dim,) = view.variable(time).dims
    fitting = [n for n in sampled if n != time and lines_up(ragged, dataset[n].dims[0], dim)]
    values = view.values(fitting)
    for name in values.values():
        if name not in fitting:
            raise InputError(f"{name!r} of {view.source} has no one value for each {time!r}.")
    for each in {dim, *(dataset[name].dims[0] for name in values.values())} & {*ragged.counts}:
        if ragged.counts[each].sum() > dataset.sizes[each]:
            raise _miscounted(view, each)
    subjects = view.subjects(ragged.instance, ragged.structure)
    yield replace(subjects, notes=ragged.notes)
    keys = {roles.WHEN: time, **{roles.OUTCOME + name: key for name, key in values.items()}}
    step = rows_per_chunk(len(keys), view.block_size)
    for start in range(0, dataset.sizes[dim], step):
        span = slice(start, min(start + step, dataset.sizes[dim]))
        owner = owners(dataset, ragged, dim, span)
        columns = {roles.ID: subjects[roles.ID].take(pa.array(owner, mask=owner < 0))}
        measured = np.zeros(len(owner), bool)
        for role, name in keys.items():
            cells, has = aligned(view.variable(name), ragged, dim, span, owner)
            columns[role] = view.cells(cells).take(pa.array(np.cumsum(has) - 1, mask=~has))
            measured |= has & (role != roles.WHEN)
        if (present(columns[roles.WHEN]) & (owner < 0)).any():  # CF allows only unused space
            raise _miscounted(view, dim)
        chunk = view.chunk(columns, range(span.start, span.stop), keys)
        yield chunk.keep(measured & (owner >= 0))


def _miscounted(view: _View, dim: Hashable) -> InputError:
    return InputError(
        f"The row sizes or index of {view.source} do not account for the "
        f"{view.dataset.sizes[dim]:,} readings along {dim!r}. Dataset.sel and isel break a ragged "
        "layout: convert the whole dataset, then select."
    )


def _grid_dims(view: _View) -> tuple[Hashable, Hashable, Hashable]:
    """The dimensions of subjects and of readings, and the variable of times."""
    dataset, read_options = view.dataset, view.read_options
    names = [view.find(name) for name in read_options.values] or list(dataset.data_vars)
    dims = next((dataset[name].dims for name in names if dataset[name].ndim == 2), None)
    if dims is None:
        raise InputError(
            f"{view.source} has neither (subject, time) arrays nor a CF ragged layout (a variable "
            "with a sample_dimension or instance_dimension attribute)."
        )
    if read_options.subject is None:
        time = view.time([*dims, *view.on(dims[0]), *view.on(dims[1]), *view.on(*dims)])
        along = dataset[time].dims[-1:]
        subject = next(dim for dim in dims if dim not in along)
    else:
        key = view.find(read_options.subject)
        view.require_dims(key, [{dim} for dim in dims], "one id for each subject")
        (subject,) = dataset[key].dims
    (sample,) = set(dims) - {subject}
    if read_options.subject is not None:
        try:
            time = view.time([*view.on(sample), *view.on(*dims)])
        except InputError:
            if read_options.time is not None:
                raise
            time = sample
    view.require_dims(time, [{sample}, set(dims)], "one time for each reading")
    return subject, sample, time


def _read_grid(view: _View) -> Iterator[Chunk]:
    subject, sample, time = _grid_dims(view)
    values = view.values([name for name in view.on(subject, sample) if name != time])
    for name in values.values():
        view.require_dims(name, [{subject, sample}], f"along {(subject, sample)}")
    subjects = view.subjects(subject, set())
    yield subjects
    keys = {roles.WHEN: time, **{roles.OUTCOME + name: key for name, key in values.items()}}
    width = view.dataset.sizes[sample]
    step = max(1, rows_per_chunk(len(keys), view.block_size) // max(1, width))
    for start in range(0, len(subjects), step):
        span = {subject: slice(start, start + step)}
        sizes = {subject: min(step, len(subjects) - start), sample: width}
        rows = np.repeat(np.arange(sizes[subject]) + start, width)
        columns = {roles.ID: subjects[roles.ID].take(rows)}
        for role, name in keys.items():
            block = view.variable(name).isel(span, missing_dims="ignore").compute().set_dims(sizes)
            columns[role] = view.cells(block.values.ravel())
        yield replace(view.chunk(columns, rows, keys), gaps=True)
