"""A result as a zarr folder. It is small, so it is made, and checked, whole in memory."""

from __future__ import annotations

import json
import zlib
from typing import Any

import xarray as xr

from xmed._core.errors import InputError
from xmed._io.store.arrays import Place
from xmed._io.store.folders import (
    METADATA,
    files_in,
    foreign_files,
    refuse_to_delete,
    replacing_folder,
)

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
