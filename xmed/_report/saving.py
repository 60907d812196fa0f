"""Results as files: netCDF or zarr to reopen, and a screen's table for other programs."""

from __future__ import annotations

import json
import os
import tempfile
import uuid
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xmed._cohort.arrays import as_label, without_levels
from xmed._core.errors import InputError
from xmed._io.store.arrays import Place
from xmed._io.store.pending import (
    METADATA,
    as_json,
    files_in,
    foreign_files,
    place_of,
    portable,
    refuse_to_delete,
    replacing_folder,
)
from xmed._report.format import RESULT_STAMP, SCREEN_STAMP, SCREEN_VERSION, has_cells, require_stamp

_STAMPS = (RESULT_STAMP, SCREEN_STAMP)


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
    except DamagedResultError:
        raise
    except InputError:
        raise InputError(f"{path} exists and is not a result. Choose another name.") from None
    if not _is_netcdf(path):
        if fs.isfile(location):
            raise InputError(f"{path} is a file, and this name means a folder. End it with .nc.")
        require_only_result(place, old)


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
        elif variable.dtype.kind == "O" and has_cells(result) and not _has_dates(variable):
            labels = np.vectorize(as_label, [object])(variable.values)  # such as intervals
            result[name] = (variable.dims, labels, variable.attrs)
    with _writing(place):
        if not _is_netcdf(path):
            write_folder(result, place)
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
    if not has_cells(result):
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
            if (checked := checked_store(place)) is not None:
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


# --- A result as a zarr folder. It is small, so it is made, and checked, whole in memory.

# An empty group, which xarray does not show, with a checksum of each file as its attributes.
# The chunks' own checksums say nothing of a lost chunk, or of a zarr.json.
_CHECKSUMS = "xmed_checksums"
_CHECKSUMS_FILE = f"{_CHECKSUMS}/{METADATA}"


def write_folder(result: xr.Dataset, place: Place) -> None:
    files = _encoded(result)
    fs, path = place.locate()
    if place.is_local:
        with replacing_folder(path) as folder:
            for name, content in files.items():
                fs.makedirs(f"{folder}/{name}".rpartition("/")[0], exist_ok=True)
                fs.pipe_file(f"{folder}/{name}", content)
        return
    stale = [name for name in files_in(fs, path) if name not in files]
    # The checksums go first, so that a mixture of the old and the new is never believed.
    fs.pipe_file(f"{path}/{_CHECKSUMS_FILE}", files.pop(_CHECKSUMS_FILE))
    fs.pipe({f"{path}/{name}": content for name, content in files.items()})
    for name in stale:
        fs.rm_file(f"{path}/{name}")


def _encoded(result: xr.Dataset) -> dict[str, bytes]:
    from zarr.codecs import Crc32cCodec, ZstdCodec
    from zarr.storage import MemoryStore

    buffers: dict[str, Any] = {}
    encoding = {name: {"compressors": (ZstdCodec(), Crc32cCodec())} for name in result.variables}
    store: Any = MemoryStore(buffers)
    result = result.copy()
    result.attrs = portable(result.attrs)
    for each in result.variables.values():
        each.attrs = portable(each.attrs)
    result.to_zarr(
        store, encoding=encoding, consolidated=False, zarr_format=3, write_empty_chunks=True
    )
    files = {name: buffer.to_bytes() for name, buffer in buffers.items()}
    checksums = {name: _checksum(name, content) for name, content in sorted(files.items())}
    group = {"zarr_format": 3, "node_type": "group", "attributes": checksums}
    return {**files, _CHECKSUMS_FILE: json.dumps(group, indent=1).encode()}


def _checksum(name: str, content: bytes) -> int:
    if name == METADATA:  # consolidating the metadata rewrites this file
        content = json.dumps(json.loads(content)["attributes"], sort_keys=True).encode()
    return zlib.crc32(content)


def checked_store(place: Place) -> Any:
    """The folder as a zarr store in memory, or None if it was saved with no checksums."""
    from zarr.buffer.cpu import Buffer
    from zarr.storage import MemoryStore

    fs, path = place.locate()
    fs.invalidate_cache()
    if not fs.exists(f"{path}/{_CHECKSUMS_FILE}"):
        return None
    name, buffers = _CHECKSUMS_FILE, {}
    try:
        checksums = json.loads(fs.cat_file(f"{path}/{name}"))["attributes"]
        for name, checksum in checksums.items():
            content = fs.cat_file(f"{path}/{name}")
            if _checksum(name, content) != checksum:
                raise ValueError
            buffers[name] = Buffer.from_bytes(content)
    except (FileNotFoundError, NotADirectoryError):
        raise _damaged(place, name, "is lost") from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise _damaged(place, name, "is not as it was saved") from None
    return MemoryStore(dict(buffers), read_only=True)


class DamagedResultError(InputError):
    """What was saved as a result is no longer whole."""


def _damaged(place: Place, name: str, damage: str) -> InputError:
    array, _, file = name.partition("/")
    what = f"the file {file} of {array!r}" if file else f"its {name}"
    return DamagedResultError(
        f"The result {place.url} is damaged: {what} {damage}. Copy it again, or delete it and run "
        "the test again."
    )


def require_only_result(place: Place, result: xr.Dataset) -> None:
    """Refuse if the folder of `result` holds anything else."""
    arrays = {*map(str, result.variables), _CHECKSUMS}
    refuse_to_delete(foreign_files(files_in(*place.locate()), arrays), f"The result {place.url}")
