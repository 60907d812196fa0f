"""Results as files: netCDF or zarr to reopen, and a screen's table for other programs."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from xmed._errors import InputError
from xmed._results.format import RESULT_STAMP, SCREEN_STAMP, SCREEN_VERSION, require_stamp

TABLE_ENDINGS = (".csv", ".parquet")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def is_screen(dataset: xr.Dataset) -> bool:
    if SCREEN_STAMP in dataset.attrs:
        require_stamp(dataset, SCREEN_STAMP, SCREEN_VERSION, "a screen")
    return SCREEN_STAMP in dataset.attrs


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A file to write, which takes the place of `path` only once it is whole."""
    target = Path(path).expanduser()
    draft = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        yield draft
        draft.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror or error}.") from None
    finally:
        if draft.exists():
            draft.unlink()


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
    from fsspec.core import url_to_fs

    if not _is_netcdf(path):
        require_store_name(path, ".nc or .zarr")
    fs, location = url_to_fs(os.fspath(path), **(storage_options or {}))
    if not fs.exists(location):
        return
    if not overwrite:
        raise InputError(f"{path} exists. Pass overwrite=True to replace it.")
    try:
        load_dataset(path, storage_options)
    except InputError:
        raise InputError(f"{path} exists and is not a result. Choose another name.") from None


def save_dataset(
    result: xr.Dataset,
    path: str | os.PathLike[str],
    overwrite: bool = True,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    require_replaceable(path, overwrite, storage_options)
    result = result.drop_encoding()
    for name, variable in result.variables.items():
        if variable.dtype.kind in "TU":  # as reopened; objects suit every format
            result[name] = (variable.dims, variable.values.astype(object), variable.attrs)
    if _is_netcdf(path):
        with replacing(path) as draft:
            result.to_netcdf(draft, engine="netcdf4" if find_spec("netCDF4") else "scipy")
    else:
        options = dict(storage_options) if storage_options else None
        result.to_zarr(os.fspath(path), mode="w", consolidated=False, storage_options=options)


def load_dataset(
    path: str | os.PathLike[str], storage_options: Mapping[str, Any] | None = None
) -> xr.Dataset:
    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
    if not (_is_netcdf(path) or os.path.isfile(path)):
        options.update(engine="zarr", consolidated=False, storage_options=storage_options)
    try:
        with xr.open_dataset(os.fspath(path), **options) as opened:
            if RESULT_STAMP in opened.attrs or SCREEN_STAMP in opened.attrs:
                return opened.load()
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"Cannot open {path} as a saved result: {error}") from None
    raise InputError(f"{path} is not a saved result of xmed.")


def _is_netcdf(path: str | os.PathLike[str]) -> bool:
    return os.fspath(path).lower().endswith((".nc", ".nc4"))


def screen_table(screen: xr.Dataset) -> pd.DataFrame:
    names = [name for name, each in screen.items() if each.dims == ("outcome",)]
    table = pd.DataFrame({name: screen[name].values.tolist() for name in ["outcome", *names]})
    for label, counts in zip(screen["group"].values, screen["n_subjects_in_group"].T, strict=True):
        table[f"n_subjects_{label}"] = counts.values
    return table


def require_table_name(path: str | os.PathLike[str]) -> None:
    if not os.fspath(path).lower().endswith(TABLE_ENDINGS):
        raise InputError(f"A table's name must end in .csv or .parquet, not {os.fspath(path)!r}.")


def write_table(screen: xr.Dataset, path: str | os.PathLike[str]) -> None:
    require_table_name(path)
    table = screen_table(screen)
    with replacing(path) as draft:
        if draft.suffix.lower() == ".parquet":
            table.to_parquet(draft, index=False)
        else:
            table.map(_not_a_formula).to_csv(draft, index=False, lineterminator="\r\n")


def _not_a_formula(cell: Any) -> Any:
    """Spreadsheets run a cell that starts like a formula; an apostrophe makes it text."""
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{cell}" if risky else cell
