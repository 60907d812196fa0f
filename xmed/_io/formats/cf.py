"""netCDF, zarr and xarray objects: CF ragged datasets and (subject, time) arrays."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import xarray as xr

from xmed._errors import InputError
from xmed._io import chunks as roles
from xmed._io.cells.labels import present
from xmed._io.chunks import Chunk, import_extra, rows_per_chunk
from xmed._io.files import File, opened
from xmed._io.formats.cf_ragged import Ragged, aligned, find_ragged, lines_up, owners
from xmed._io.formats.cf_variables import ID_NAMES, View
from xmed._io.formats.local import local_copy
from xmed._io.options import ReadOptions
from xmed._io.store.cohorts import require_undamaged

_SUBJECT_DIMS = (*ID_NAMES, "patient", "station", "trajectory", "traj", "profile")
_SAMPLE_DIMS = ("obs", "time", "visit")


def read_dataset_file(
    file: File, read_options: ReadOptions, block_size: int | None
) -> Iterator[Chunk]:
    with ExitStack() as stack:
        options: dict[str, Any] = {"engine": "netcdf4"}
        if file.is_zarr:
            storage = dict(read_options.storage_options) if "://" in file.url else None
            require_undamaged(file.url, storage)
            path = file.url
            options = {"engine": "zarr", "consolidated": False, "storage_options": storage or None}
        else:
            import_extra("netCDF4", "netcdf", "netCDF files")
            stream = stack.enter_context(opened(file, read_options.storage_options))
            path = stack.enter_context(local_copy(stream))
        # Values are decoded as they are read, once it is known which of them are missing.
        options |= dict.fromkeys(("mask_and_scale", "decode_times", "decode_timedelta"), False)
        try:
            dataset = stack.enter_context(xr.open_dataset(path, cache=False, **options))
        except ValueError as error:
            raise InputError(f"Cannot read {file.label}: {error}") from None
        yield from read_dataset(dataset, file.label, read_options, block_size, is_stored=True)


def read_dataset(
    data: xr.Dataset | xr.DataArray,
    source: str,
    read_options: ReadOptions,
    block_size: int | None,
    is_stored: bool = False,
) -> Iterator[Chunk]:
    if read_options.is_events or read_options.wide:
        raise InputError(f"The options wide, code and preset are for tables, not for {source}.")
    if isinstance(data, xr.DataArray):
        name = "value" if data.name is None else data.name
        data = data.to_dataset(name=read_options.values[0] if read_options.values else name)
    if "code_name" in data.variables and "code" in data.variables:
        raise InputError(
            f"{source} is an event cohort already. Open it with xarray.open_dataset, and save it "
            "as a store with cohort.xmed.to_zarr."
        )
    view = View(data, source, read_options, block_size, is_stored)
    ragged = find_ragged(data, source)
    yield from _read_ragged(view, ragged) if ragged else _read_grid(view)


def _read_ragged(view: View, ragged: Ragged) -> Iterator[Chunk]:
    dataset = view.dataset
    sampled = [n for dim in ragged.samples for n in view.on(dim) if n not in ragged.structure]
    time = view.time(sampled)
    view.require_dims(time, [{dim} for dim in ragged.samples], "one time for each reading")
    (dim,) = view.variable(time).dims
    dims = {name: view.variable(name).dims[0] for name in sampled if name != time}
    fitting = {name: own for name, own in dims.items() if lines_up(ragged, own, dim)}
    values = view.values(list(fitting))
    for name in values.values():
        if name not in fitting:
            raise InputError(f"{name!r} of {view.source} has no one value for each {time!r}.")
    for each in {dim, *(fitting[name] for name in values.values())} & {*ragged.counts}:
        if ragged.counts[each].sum() > dataset.sizes[each]:
            raise _miscounted(view, each)
    subjects = view.subjects(ragged.instance, ragged.structure)
    yield replace(subjects.keep(present(subjects[roles.ID])), notes=ragged.notes)
    keys = {roles.WHEN: time, **{roles.OUTCOME + name: key for name, key in values.items()}}
    step = rows_per_chunk(len(keys), view.block_size)
    for start in range(0, dataset.sizes[dim], step):
        span = slice(start, min(start + step, dataset.sizes[dim]))
        owner = owners(dataset, ragged, dim, span)
        columns = {roles.ID: (subjects[roles.ID].take(pa.array(owner, mask=owner < 0)), 0)}
        measured = np.zeros(len(owner), bool)
        for role, name in keys.items():
            part, has = aligned(view.variable(name), ragged, dim, span, owner)
            cells, invalid = view.cells(name, part)
            columns[role] = cells.take(pa.array(np.cumsum(has) - 1, mask=~has)), invalid
            measured |= has & (role != roles.WHEN)
        chunk = view.chunk(columns, range(span.start, span.stop), keys)
        if (present(chunk[roles.WHEN]) & (owner < 0)).any():  # CF allows only unused space
            raise _miscounted(view, dim)
        yield _of(subjects, chunk.keep(measured & (owner >= 0)))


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


def _grid_dims(view: View) -> tuple[Hashable, Hashable, Hashable]:
    """The dimensions of subjects and of readings, and the variable of times."""
    read_options = view.read_options
    names = view.values([]).values() if read_options.values else view.dataset.data_vars
    arrays = [view.variable(name).dims for name in names if name not in view.bounds]
    marked = {view.variable(name).dims[0]: None for name in view.with_id_role()}
    grids = sorted((dims for dims in arrays if len(dims) == 2), key=marked.keys().isdisjoint)
    if not grids:
        raise InputError(
            f"{view.source} has neither (subject, time) arrays nor a CF ragged layout (a variable "
            "with a sample_dimension or instance_dimension attribute)."
        )
    dims = grids[0]
    if read_options.subject is not None:
        key = view.find(read_options.subject)
        view.require_dims(key, [{dim} for dim in dims], "one id for each subject")
        (subject,) = view.variable(key).dims
    elif (subject := next((dim for dim in marked if dim in dims), None)) is None:
        subject = _unmarked_subjects(view, dims)
    (sample,) = set(dims) - {subject}
    candidates = [*view.on(sample), *view.on(*dims)]
    try:
        time = view.time([sample, *candidates])
    except InputError:
        if read_options.subject is None or read_options.time is not None:
            raise
        if any(view.holds_dates(name) for name in candidates):
            raise
        time = sample
    view.require_dims(time, [{sample}, set(dims)], "one time for each reading")
    return subject, sample, time


def _unmarked_subjects(view: View, dims: tuple[Hashable, ...]) -> Hashable:
    """The dimension that the times do not run along, or else the one that names suggest."""
    time = view.time([*dims, *view.on(dims[0]), *view.on(dims[1]), *view.on(*dims)])
    along = view.variable(time).dims
    if len(along) == 2:
        first, last = ({str(name).lower() for name in (dim, *view.on(dim))} for dim in along)
        if last.intersection(_SUBJECT_DIMS) or str(along[0]).lower() in _SAMPLE_DIMS:
            return along[0] if first.intersection(_SUBJECT_DIMS) else along[1]
    return next(dim for dim in dims if dim not in along[-1:])


def _read_grid(view: View) -> Iterator[Chunk]:
    subject, sample, time = _grid_dims(view)
    values = view.values([name for name in view.on(subject, sample) if name != time])
    for name in values.values():
        view.require_dims(name, [{subject, sample}], f"along {(subject, sample)}")
    subjects = view.subjects(subject, set())
    yield subjects.keep(present(subjects[roles.ID]))
    keys = {roles.WHEN: time, **{roles.OUTCOME + name: key for name, key in values.items()}}
    width = view.dataset.sizes[sample]
    step = max(1, rows_per_chunk(len(keys), view.block_size) // max(1, width))
    for start in range(0, len(subjects), step):
        span = {subject: slice(start, start + step)}
        sizes = {subject: min(step, len(subjects) - start), sample: width}
        rows = np.repeat(np.arange(sizes[subject]) + start, width)
        columns = {roles.ID: (subjects[roles.ID].take(rows), 0)}
        for role, name in keys.items():
            part = view.variable(name).isel(span, missing_dims="ignore").compute()
            columns[role] = view.cells(name, part.set_dims(sizes))
        yield _of(subjects, replace(view.chunk(columns, rows, keys), gaps=True))
