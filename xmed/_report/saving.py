"""Results as files: netCDF or zarr to reopen, and a screen's table for other programs."""

from __future__ import annotations

import json
import os
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmed._cohort.arrays import as_label, without_levels
from xmed._core.errors import InputError
from xmed._io.store.arrays import Place
from xmed._io.store.manifest import as_json
from xmed._io.store.pending import place_of
from xmed._report import zarr_folder
from xmed._report.format import RESULT_STAMP, SCREEN_STAMP, SCREEN_VERSION, require_stamp
from xmed._screen import cells

TABLE_ENDINGS = (".csv", ".parquet")
_STAMPS = (RESULT_STAMP, SCREEN_STAMP)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def is_screen(dataset: xr.Dataset) -> bool:
    if SCREEN_STAMP in dataset.attrs:
        require_stamp(dataset, SCREEN_STAMP, SCREEN_VERSION, "a screen")
    return SCREEN_STAMP in dataset.attrs


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A file to write, which takes the place of `path` only once it is whole."""
    require_file_name(path)
    target = Path(path).expanduser()
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {target}: there is no folder {target.parent}.")
    partial = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        yield partial
        partial.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror or error}.") from None
    finally:
        if partial.exists():
            partial.unlink()


def require_file_name(path: str | os.PathLike[str]) -> None:
    """Renaming a file into place would replace even /dev/null."""
    target = Path(path).expanduser()
    if target.exists() and not target.is_file():
        kind = "a folder" if target.is_dir() else "not an ordinary file"
        raise InputError(f"Cannot write {path}: it is {kind}. Name a file.")


def require_store_name(path: str | os.PathLike[str], choices: str) -> None:
    """A zarr folder must not pass for a file of another format."""
    ending = Path(path).suffix.lower()
    if ending != ".zarr" and ending[1:2].isalpha():
        raise InputError(f"Cannot write {ending} files. End the name with {choices}.")


def require_replaceable(
    path: str | os.PathLike[str],
    overwrite: bool = True,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Refuse to save a result over anything but another result."""
    if not _is_netcdf(path):
        require_store_name(path, ".nc or .zarr")
    place = place_of(path, storage_options)
    fs, location = place.locate()
    with _writing(place):
        fs.invalidate_cache()
        if not fs.exists(location):
            return
    if not overwrite:
        raise InputError(f"{path} exists. Pass overwrite=True to replace it.")
    try:
        old = load_dataset(path, storage_options)
    except zarr_folder.DamagedResultError:
        raise
    except InputError:
        raise InputError(f"{path} exists and is not a result. Choose another name.") from None
    if not _is_netcdf(path):
        if fs.isfile(location):
            raise InputError(f"{path} is a file, and this name means a folder. End it with .nc.")
        zarr_folder.require_only_result(place, old)


def require_writable_url(url: str) -> None:
    """Only a write shows that a bucket can be written."""
    place = place_of(url, None)
    fs, location = place.locate()
    trial = f"{location}{'' if _is_netcdf(url) else '/'}.{uuid.uuid4().hex}"
    with _writing(place):
        fs.pipe_file(trial, b"xmed")
        fs.rm_file(trial)


@contextmanager
def _writing(place: Place) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # netCDF and remote file systems have error classes of their own
        if place.is_local and not isinstance(error, OSError | RuntimeError):
            raise
        reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
        advice = " Is the disk full?" if place.is_local and "HDF" in reason else ""
        raise InputError(f"Cannot write {place.url}: {reason.rstrip('.')}.{advice}") from None


def save_dataset(
    result: xr.Dataset,
    path: str | os.PathLike[str],
    overwrite: bool = True,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    require_replaceable(path, overwrite, storage_options)
    place, result = (
        place_of(path, storage_options),
        without_levels(result).drop_encoding().compute(),
    )
    for name in (*result.variables, *result.dims):
        if "/" in str(name):
            raise InputError(f"A saved name cannot have a slash, as {name!r} has. Rename it.")
    for variable in result.variables.values():
        variable.attrs = {str(key): _as_attribute(each) for key, each in variable.attrs.items()}
    for name, variable in result.variables.items():
        if variable.dtype.kind in "TU":  # as reopened; objects suit every format
            result[name] = (variable.dims, variable.values.astype(object), variable.attrs)
        elif variable.dtype.kind == "O" and name in result.data_vars:  # `where` puts NaN in text
            result[name] = variable.fillna("")
        elif variable.dtype.kind == "O" and cells.has_cells(result) and not _has_dates(variable):
            labels = np.vectorize(as_label, [object])(variable.values)  # such as intervals
            result[name] = (variable.dims, labels, variable.attrs)
    with _writing(place):
        if not _is_netcdf(path):
            zarr_folder.write_folder(result, place)
            return
        with replacing(place.url) if place.is_local else _uploading(place) as file:
            _write_netcdf(result, file)


def _as_attribute(value: Any) -> Any:
    """What netCDF cannot hold, among the attributes that came with a coordinate, becomes text."""
    items = value if isinstance(value, list | tuple) else [value]
    is_flat = all(np.isscalar(each) for each in items) or getattr(value, "ndim", None) == 1
    if isinstance(value, str) or (is_flat and np.asarray(value).dtype.kind in "iuf"):
        return value
    plain = as_json(value)
    return plain if isinstance(plain, str) else json.dumps(plain)


def _has_dates(variable: xr.Variable) -> bool:
    return any(hasattr(each, "calendar") for each in variable.values.flat[:1])


def _write_netcdf(result: xr.Dataset, file: Path) -> None:
    try:
        result.to_netcdf(file, engine="netcdf4" if find_spec("netCDF4") else "scipy")
    except (OSError, RuntimeError):
        # netCDF calls any failure to start a file "Permission denied". A plain write says why.
        with file.open("ab") as plain:
            plain.write(bytes(2**16))
        raise


@contextmanager
def _uploading(place: Place) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "result.nc")
        yield file
        fs, location = place.locate()
        fs.pipe_file(location, file.read_bytes())


def load_dataset(
    path: str | os.PathLike[str], storage_options: Mapping[str, Any] | None = None
) -> xr.Dataset:
    place = place_of(path, storage_options)
    try:
        with _opened(place) as opened:
            if any(stamp in opened.attrs for stamp in _STAMPS):
                return _with_dates(opened.load()).drop_encoding()
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(f"Cannot open {path} as a saved result: {error}") from None
    raise InputError(f"{path} is not a saved result of xmed.")


def _with_dates(result: xr.Dataset) -> xr.Dataset:
    """The coordinates of cells may be dates or durations. A result's own times are numbers."""
    if not cells.has_cells(result):
        return result
    durations = xr.coders.CFTimedeltaCoder(decode_via_units=False)
    dated = {str(name): "calendar" in each.attrs for name, each in result.variables.items()}
    return xr.decode_cf(result, decode_times=dated, decode_timedelta=durations)


@contextmanager
def _opened(place: Place) -> Iterator[xr.Dataset]:
    source = place.url
    options: dict[str, Any] = {}
    with ExitStack() as stack:
        if not (_is_netcdf(source) or os.path.isfile(source)):
            options = {"engine": "zarr", "consolidated": False}
            if (checked := zarr_folder.checked_store(place)) is not None:
                source = checked
            elif place.options:
                options["storage_options"] = place.options
        elif not place.is_local:  # the netCDF library reads only local files
            fs, location = place.locate()
            source = os.path.join(stack.enter_context(tempfile.TemporaryDirectory()), "result.nc")
            Path(source).write_bytes(fs.cat_file(location))
        opened = xr.open_dataset(source, decode_times=False, decode_timedelta=False, **options)
        yield stack.enter_context(opened)


def _is_netcdf(path: str | os.PathLike[str]) -> bool:
    return os.fspath(path).lower().endswith((".nc", ".nc4"))


def screen_table(screen: xr.Dataset) -> pd.DataFrame:
    """The counts by group stand where their variable does, so that newer columns come last."""
    screen = cells.as_ranking(screen)
    columns = {"outcome": screen["outcome"].values.tolist(), **cells.coordinate_columns(screen)}
    for name, each in screen.items():
        if each.dims == ("outcome",):
            columns[str(name)] = each.values.tolist()
        elif name == "n_subjects_in_group":
            by_group = zip(screen["group"].values, each.values.T, strict=True)
            columns |= {f"n_subjects_{label}": counts for label, counts in by_group}
    return pd.DataFrame(columns)


def require_table_name(path: str | os.PathLike[str]) -> None:
    if not os.fspath(path).lower().endswith(TABLE_ENDINGS):
        raise InputError(f"A table's name must end in .csv or .parquet, not {os.fspath(path)!r}.")


def write_table(screen: xr.Dataset, path: str | os.PathLike[str]) -> None:
    require_table_name(path)
    table = screen_table(screen)
    with replacing(path) as partial:
        if partial.suffix.lower() == ".parquet":
            table.to_parquet(partial, index=False)
        else:
            table.map(_not_a_formula).to_csv(partial, index=False, lineterminator="\r\n")


def _not_a_formula(cell: Any) -> Any:
    """Spreadsheets run a cell that starts like a formula; an apostrophe makes it text."""
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{cell}" if risky else cell
