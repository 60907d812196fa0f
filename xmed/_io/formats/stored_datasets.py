"""Open a netCDF file or a zarr store as it is stored, so that damage to it is refused by name."""

from __future__ import annotations

import math
import mmap
import os
from collections.abc import Hashable, Iterator
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from xmed._core.errors import InputError, listed
from xmed._io.chunks import import_extra, local_copy
from xmed._io.files import File, opened
from xmed._io.options import ReadOptions
from xmed._io.store.cohorts import as_plain_xarray_sees

# Values are decoded as they are read, once it is known which of them are missing.
_UNDECODED: dict[str, Any] = dict.fromkeys(
    ("mask_and_scale", "decode_times", "decode_timedelta"), False
)
_CLASSIC = b"CDF"
_CLASSIC_TYPE_SIZES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)


def open_stored(
    file: File, read_options: ReadOptions, stack: ExitStack
) -> tuple[xr.Dataset, bool, list[str]]:
    """With whether it is read from a copy that goes with the stack, and warnings."""
    is_copy, notes = False, []
    try:
        if file.is_zarr:
            storage = dict(read_options.storage_options) if "://" in file.url else None
            dataset = as_plain_xarray_sees(file.url, storage, _UNDECODED | {"cache": False})
            stack.enter_context(dataset)
        else:
            stream = stack.enter_context(opened(file, read_options.storage_options))
            path = stack.enter_context(local_copy(stream))
            dataset, groups = _open_netcdf(path, file.label, stack)
            is_copy = path != file.url
            said = f"Only the root group of {file.label} was read, and not {listed(groups)}."
            notes = [f"{said} Open those with xarray.open_dataset(..., group=)."] * bool(groups)
    except InputError:
        raise
    except Exception as error:  # a damaged file fails anywhere in its library
        raise _damaged(file.label, error) from None
    for name, each in dataset.variables.items():
        if name not in dataset.xindexes and each.chunks is None and not each._in_memory:
            each.data = indexing.LazilyIndexedArray(
                _Guarded(each.copy(deep=False), name, file.label)
            )
    return dataset, is_copy, notes


def _damaged(what: str, problem: object) -> InputError:
    return InputError(
        f"Cannot read {what}: {problem}. If it is damaged or cut short, copy it again."
    )


class _Guarded(BackendArray):
    """A variable's values, which may be read much later and on a worker."""

    def __init__(self, variable: xr.Variable, name: Hashable, source: str) -> None:
        self.variable, self.what = variable, f"{name!r} of {source}"
        self.shape, self.dtype = variable.shape, variable.dtype

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        try:
            return self.variable[key].values
        except MemoryError:
            raise
        except Exception as error:  # each codec has errors of its own
            raise _damaged(self.what, error) from None


def _open_netcdf(path: str, label: str, stack: ExitStack) -> tuple[xr.Dataset, list[str]]:
    """With the groups below the root."""
    import_extra("netCDF4", "netcdf", "netCDF files")
    with open(path, "rb") as stream:
        texts, groups = ({}, []) if _is_whole_classic(stream, label) else _texts_and_groups(stream)
    dropped = [name for name, each in texts.items() if each is not None]
    raw = xr.open_dataset(
        path, engine="netcdf4", cache=False, decode_cf=False, drop_variables=dropped
    )
    variables = {name: raw.variables.get(name, texts.get(name)) for name in texts or raw.variables}
    dataset = xr.Dataset(variables, attrs=stack.enter_context(raw).attrs)
    return xr.decode_cf(dataset, **_UNDECODED), groups


def require_whole_sources(data: xr.Dataset) -> None:
    """Of the files that xarray opened for the user, as far as it remembers them."""
    for path in {str(each.encoding.get("source", "")) for each in data.variables.values()}:
        if os.path.isfile(path):
            with open(path, "rb") as stream:
                _is_whole_classic(stream, path)


def _is_whole_classic(stream: IO[bytes], label: str) -> bool:
    """False for any other format than netCDF-3. One that is cut short is refused."""
    if stream.read(len(_CLASSIC)) != _CLASSIC:
        return False
    if (size := os.fstat(stream.fileno()).st_size) < (needed := _classic_size(stream)):
        raise _damaged(label, f"it is cut short, at {size:,} of its {needed:,} bytes")
    return True


def _texts_and_groups(stream: IO[bytes]) -> tuple[dict[Any, xr.Variable | None], list[str]]:
    """Every variable's name, with the variable if it holds strings.

    HDF5 crashes the process if it reads strings from a file that is open twice, as it is when a
    lazy cohort or the user has it. To HDF5, a map of the file's bytes is another file.
    """
    import netCDF4
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

    image = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    with NETCDF4_PYTHON_LOCK, netCDF4.Dataset("image", memory=image) as root:
        texts = {
            name: xr.Variable(each.dimensions, np.asarray(each[...], object), vars(each))
            if each.dtype is str
            else None
            for name, each in root.variables.items()
        }
        return texts, [each.path for each in root.groups.values() if each.variables or each.groups]


def _classic_size(stream: IO[bytes]) -> int:
    """What a netCDF-3 header says that the file holds. Its library reads lost bytes as zeros."""

    def number(size: int) -> int:
        if len(found := stream.read(size)) < size:
            raise ValueError("it is cut short within its header")
        return int.from_bytes(found)

    def count() -> int:
        return number(8 if version == 5 else 4)

    def skip(item_size: int = 1) -> None:
        stream.seek(-(-count() * item_size // 4) * 4, os.SEEK_CUR)

    def named_entries() -> Iterator[None]:
        number(4)  # the list's tag
        for _ in range(count()):
            skip()
            yield

    def skip_attributes() -> None:
        for _ in named_entries():
            skip(_CLASSIC_TYPE_SIZES[number(4)])

    version = number(1)
    n_records, lengths = count(), [count() for _ in named_entries()]
    skip_attributes()
    ends, in_records = [0], []
    for _ in named_entries():
        shape = [lengths[count()] for _ in range(count())]  # 0 for the dimension of records
        skip_attributes()
        size = _CLASSIC_TYPE_SIZES[number(4)] * math.prod(filter(None, shape))
        _, start = count(), number(4 if version == 1 else 8)
        if 0 in shape:
            in_records.append((start, size))
        else:
            ends.append(start + size)
    sizes = [size for _, size in in_records]
    record = sum(-(-size // 4) * 4 for size in sizes) if len(sizes) > 1 else sum(sizes)
    if n_records not in (0, 2**32 - 1, 2**64 - 1):  # those two say that it was being streamed
        ends += [start + (n_records - 1) * record + size for start, size in in_records]
    return max(ends)
