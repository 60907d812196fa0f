"""Save a cohort as a zarr store, and open one lazily."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmed._cohort.layout import (
    OBS,
    ROWSIZE,
    SUBJECT,
    checked_rowsize,
    remembering_order,
    whole_rowsize,
)
from xmed._errors import InputError
from xmed._io.store.arrays import Place, StoredArray, damaged
from xmed._io.store.manifest import MANIFEST, finished_root, read_root
from xmed._io.store.pending import pending_store, place_of
from xmed._jobs.runner import Job, Runner

# Past this many subjects, covariates and text ids stay on disk until they are used.
_EAGER_SUBJECTS = 250_000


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
    data: dict[str, xr.Variable] = {}
    coords: dict[str, xr.Variable] = {}
    try:
        for name, entry in manifest["variables"].items():
            variable = _open_variable(place, manifest["write_id"], name, entry)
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


def require_undamaged(url: str, storage_options: Mapping[str, Any] | None) -> None:
    """If this is a cohort's store, read it through: plain xarray takes a lost chunk for zeros."""
    if read_root(place_of(url, storage_options)) is None:
        return
    for variable in open_cohort(url, storage_options).variables.values():
        for block in variable.data.blocks.ravel() if variable.chunks else ():
            block.compute(scheduler="synchronous")


def _open_variable(place: Place, write_id: str, name: str, entry: dict[str, Any]) -> xr.Variable:
    import dask.array as da

    shape, chunks, dtype = tuple(entry["shape"]), tuple(entry["chunks"]), np.dtype(entry["dtype"])
    array = StoredArray(place, entry["key"], write_id, shape, chunks, dtype)
    small = OBS not in entry["dims"] and np.prod(shape) <= _EAGER_SUBJECTS
    if small or name == ROWSIZE or (name == SUBJECT and dtype.kind != "O"):
        data = array[(slice(None),) * array.ndim]
    else:
        data = da.from_array(
            array,
            chunks,
            name=f"xmed-read-{array.key}-{write_id}",
            meta=np.empty((0,) * array.ndim, dtype),
            fancy=False,
            inline_array=True,
        )
    # The fast path keeps text as NumPy objects, where xarray would ask pandas to infer a type.
    return xr.Variable(entry["dims"], data, entry["attrs"], fastpath=bool(shape))


def save_cohort(
    cohort: xr.Dataset,
    path: str | os.PathLike[str],
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write a cohort, in memory or lazy, as a store that appears whole or not at all."""
    checked_rowsize(cohort, before_reading=True)
    lazy = any(variable.chunks for variable in cohort.variables.values())
    runner = Runner(serial=not lazy)
    with pending_store(place_of(path, storage_options), overwrite, runner) as pending:
        pending.attrs = cohort.attrs
        jobs = []
        for name, variable in cohort.variables.items():
            array = pending.add(
                str(name),
                [str(dim) for dim in variable.dims],
                variable.shape,
                _stored_dtype(variable),
                variable.attrs,
                coordinate=name in cohort.coords,
            )
            if variable.chunks and variable.size:
                blocks = variable.data.rechunk(array.chunks).to_delayed().ravel()
                for block, region in zip(blocks, array.regions(), strict=True):
                    jobs.append(Job("save", _write, array, region, needs=[block]))
            elif variable.size:
                _write(variable.values, array, (slice(None),) * array.ndim)
        runner.run("write", jobs)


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
