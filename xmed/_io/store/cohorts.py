"""Save a cohort as a zarr store, and open one lazily."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmed._cohort.arrays import as_matrices, unstacked, without_levels
from xmed._cohort.layout import (
    OBS,
    ROWSIZE,
    STORED,
    SUBJECT,
    TIME,
    checked_rowsize,
    remembering_order,
    whole_rowsize,
)
from xmed._core.errors import InputError
from xmed._core.jobs import Job, Runner
from xmed._core.scratch import scratch_folder
from xmed._io.chunks import import_extra
from xmed._io.store.arrays import Place, Rearranger, StoredArray, damaged
from xmed._io.store.pending import (
    COORDINATES,
    MANIFEST,
    PendingStore,
    finished_root,
    in_stacks,
    pending_store,
    place_of,
    read_root,
)

# Past this many subjects, covariates and text ids stay on disk until they are used.
_EAGER_SUBJECTS = 250_000
_CFTIME_UNITS = "microseconds since 1970-01-01"


def open_cohort(
    path_or_url: str | os.PathLike[str], storage_options: Mapping[str, object] | None = None
) -> xr.Dataset:
    """Open a cohort store. The readings are Dask arrays, and none is read yet.

    Args:
        path_or_url: A folder or fsspec URL that `ingest` or `cohort.xmed.to_zarr` wrote.
        storage_options: Passed to the fsspec file system.

    Examples:
        >>> xmed.simulate(30, 20, rng=0).xmed.to_zarr("cohort.zarr")
        >>> cohort = xmed.open_cohort("cohort.zarr")
        >>> cohort.sizes["subject"], cohort["value"].chunks is not None
        (50, True)
    """
    place = place_of(path_or_url, storage_options)
    attrs = finished_root(place)
    manifest = attrs.pop(MANIFEST)
    attrs.pop(COORDINATES, None)
    data: dict[str, xr.Variable] = {}
    coords: dict[str, xr.Variable] = {}
    try:
        for name, entry in manifest["variables"].items():
            if entry.get("labels_stack"):
                continue
            variable = _open_variable(place, manifest["write_id"], name, entry)
            if "columns" in entry:
                names, own = zip(*entry["columns"], strict=True)
                data |= zip(names, unstacked(variable.data, own), strict=True)
            else:
                (coords if entry["coordinate"] else data)[name] = variable
        cohort = xr.Dataset(data, xr.Coordinates(coords, indexes={}), attrs)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, SyntaxError) as error:  # it has no checksum
        raise damaged(place, f"its manifest cannot be read ({error!r})") from error
    for name, variable in coords.items():
        if variable.dims == (name,) and variable.chunks is None:
            cohort = cohort.set_xindex(name)
    cohort.encoding = {"source": place.url, "storage_options": place.options}
    whole_rowsize(cohort)
    return remembering_order(cohort)


def as_plain_xarray_sees(
    url: str, storage_options: Mapping[str, Any] | None, options: Mapping[str, Any]
) -> xr.Dataset:
    """Any zarr store. A cohort's is read through first: xarray takes a lost chunk for zeros."""
    place = place_of(url, storage_options)
    manifest = finished_root(place)[MANIFEST] if read_root(place) else {"variables": {}}
    if manifest["variables"]:
        open_cohort(url, storage_options)
    for name, entry in manifest["variables"].items():
        variable = _open_variable(place, manifest["write_id"], name, entry)
        for block in variable.data.blocks.ravel() if variable.chunks else ():
            block.compute(scheduler="synchronous")
    dataset = xr.open_dataset(
        url, engine="zarr", consolidated=False, storage_options=storage_options or None, **options
    )
    for entry in manifest["variables"].values():
        if "columns" in entry:
            stack = dataset.variables[entry["key"]].chunk(tuple(entry["chunks"])).data
            names, own = zip(*entry["columns"], strict=True)
            columns = dict(zip(names, unstacked(stack, own), strict=True))
            dataset = dataset.drop_dims(entry["dims"][1]).assign(columns)
    return dataset


def _open_variable(place: Place, write_id: str, name: str, entry: dict[str, Any]) -> xr.Variable:
    import dask.array as da

    shape, chunks, dtype = tuple(entry["shape"]), tuple(entry["chunks"]), np.dtype(entry["dtype"])
    array = StoredArray(place, entry["key"], write_id, shape, chunks, dtype)
    small = OBS not in entry["dims"] and (
        SUBJECT not in entry["dims"] or np.prod(shape) <= _EAGER_SUBJECTS
    )
    attrs = entry["attrs"]
    if "calendar" in entry:
        cftime = import_extra("cftime", "netcdf", f"the {entry['calendar']} calendar")
        numbers = array[(slice(None),) * array.ndim]
        attrs = {key: value for key, value in attrs.items() if key not in ("units", "calendar")}
        dates = cftime.num2date(numbers, _CFTIME_UNITS, entry["calendar"])
        return xr.Variable(entry["dims"], np.asarray(dates, object), attrs)
    encoding = None
    if small:
        data: Any = array[(slice(None),) * array.ndim]
    elif name == ROWSIZE or (name == SUBJECT and dtype.kind != "O"):
        data = np.empty(shape, dtype)
        for region in array.regions():  # all at once would take twice the memory, as would a copy
            data[region] = array[region]
        data = data if name == ROWSIZE else pd.Index(data, copy=False)
    else:
        data = da.from_array(
            array,
            chunks,
            name=f"xmed-read-{array.key}-{write_id}",
            meta=np.empty((0,) * array.ndim, dtype),
            fancy=False,
            inline_array=True,
        )
        encoding = {STORED: (data.dask, array)}
    # The fast path keeps text as NumPy objects, where xarray would ask pandas to infer a type.
    return xr.Variable(
        entry["dims"],
        data,
        attrs,
        encoding,
        fastpath=bool(shape) and not isinstance(data, pd.Index),
    )


def save_cohort(
    cohort: xr.Dataset,
    path: str | os.PathLike[str],
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write a cohort, in memory or lazy, as a store that appears whole or not at all."""
    checked_rowsize(cohort, before_reading=True)
    cohort = without_levels(cohort)
    variables = cohort.variables
    runner = Runner(serial=not any(variable.chunks for variable in variables.values()))
    columns = set(cohort.data_vars) - {TIME}

    def fits_stack(name: Hashable) -> bool:
        variable = variables[name]
        return name in columns and variable.dims == (OBS,) and variable.dtype == np.float64

    with pending_store(place_of(path, storage_options), overwrite, runner) as pending:
        pending.attrs = cohort.attrs
        jobs = []
        for name, *others in in_stacks(variables, fits_stack):
            variable, is_coordinate = variables[name], name in cohort.coords
            if others:
                _save_stack(pending, cohort, [name, *others], runner)
            elif variable.chunks and _has_cells(variable):
                array = _add(pending, str(name), variable.transpose(OBS, ...), is_coordinate)
                _rearrange(variable, array, runner)
            else:
                variable = variable.transpose(OBS, ...) if _has_cells(variable) else variable
                jobs += save_variable(pending, str(name), variable, coordinate=is_coordinate)
        runner.run("write", jobs)


def _has_cells(variable: xr.Variable) -> bool:
    has_numbers = variable.size > 0 and variable.dtype.kind in "biuf"
    return OBS in variable.dims and variable.ndim > 1 and has_numbers


def save_variable(
    pending: PendingStore, name: str, variable: xr.Variable, *, coordinate: bool
) -> list[Job]:
    """Write a variable that is in memory, or return the jobs that write a lazy one."""
    facts = {}
    if variable.dtype.kind == "O" and variable.size and not variable.chunks:
        dates = variable.values
        if calendar := getattr(dates.flat[0], "calendar", None):
            cftime = import_extra("cftime", "netcdf", f"the {calendar} calendar")
            numbers = np.asarray(cftime.date2num(dates, _CFTIME_UNITS, calendar), np.int64)
            facts = {"calendar": calendar}
            attrs = variable.attrs | {"units": _CFTIME_UNITS, **facts}
            variable = xr.Variable(variable.dims, numbers, attrs)
    array = _add(pending, name, variable, coordinate, **facts)
    if variable.chunks and variable.size:
        blocks = variable.data.rechunk(array.chunks).to_delayed().ravel()
        regions = zip(blocks, array.regions(), strict=True)
        return [Job("save", _write, array, region, needs=[block]) for block, region in regions]
    if variable.size:
        _write(variable.values, array, (slice(None),) * array.ndim)
    return []


def _add(
    pending: PendingStore, name: str, variable: xr.Variable, coordinate: bool, **facts: Any
) -> StoredArray:
    dims, dtype = [str(dim) for dim in variable.dims], _stored_dtype(variable)
    return pending.add(
        name, dims, variable.shape, dtype, variable.attrs, coordinate=coordinate, **facts
    )


def _save_stack(
    pending: PendingStore, cohort: xr.Dataset, names: list[Hashable], runner: Runner
) -> None:
    columns = [cohort.variables[name] for name in names]
    attrs = {str(name): column.attrs for name, column in zip(names, columns, strict=True)}
    array = pending.add_stack(attrs, cohort.sizes[OBS], {*cohort.variables, *cohort.dims})
    if cohort.sizes[OBS] and any(column.chunks for column in columns):
        matrix = np.concatenate(list(as_matrices(cohort, names)), axis=1)  # lazy
        _rearrange(xr.Variable((OBS, "column"), matrix), array, runner)
        return
    for rows, chosen in array.regions():
        array.write((rows, chosen), np.stack([c.values[rows] for c in columns[chosen]], axis=1))


def _rearrange(variable: xr.Variable, array: StoredArray, runner: Runner) -> None:
    with scratch_folder(runner) as scratch:
        rearranger = Rearranger(array, scratch)
        rearranger.add(
            variable, variable.transpose(OBS, ...).dims, np.arange(array.shape[0]), runner
        )
        rearranger.write(runner)


def _stored_dtype(variable: xr.Variable) -> np.dtype:
    dtype = variable.dtype if isinstance(variable.dtype, np.dtype) else variable.values.dtype
    return np.dtype(object) if dtype.kind in "OUST" else dtype


def _write(block: np.ndarray, array: StoredArray, region: tuple[slice, ...]) -> None:
    if array.dtype.kind == "O":
        block = np.char.decode(block) if block.dtype.kind == "S" else block
        block = np.where(pd.isna(block), "", block.astype(object))
        if pd.api.types.infer_dtype(block.ravel()) != "string":
            block = np.frompyfunc(str, 1, 1)(block)
    array.write(region, block)
