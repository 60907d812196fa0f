"""One variable of a store as a zarr array: making it, writing chunks and reading them back."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xmed._core.errors import InputError

CHUNK = 2**20
_FEWEST_CELLS = 32  # in a chunk, where there are so many
# Each array carries the id of the write that made it, so a replaced store is noticed.
_WRITE_ID = "xmed_write_id"
_CF_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


@dataclass(frozen=True)
class Place:
    """A folder or fsspec URL, with what it takes to reach it."""

    url: str
    options: dict[str, Any] = field(default_factory=dict, repr=False)

    def locate(self) -> tuple[Any, str]:
        from fsspec.core import url_to_fs

        try:
            return url_to_fs(self.url, **self.options)
        except (ImportError, ValueError) as error:
            raise InputError(f"Cannot reach {self.url}: {error}") from None

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    def for_zarr(self) -> dict[str, Any]:
        if self.is_local:
            from zarr.storage import LocalStore

            return {"store": LocalStore(self.url), "zarr_format": 3}
        return {"store": self.url, "storage_options": self.options or None, "zarr_format": 3}


@dataclass(frozen=True)
class StoredArray:
    """A small handle on an array, which tasks carry in place of the data."""

    place: Place
    key: str
    write_id: str
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def _number_type(self) -> np.dtype:
        return np.dtype(np.int64) if self.dtype.kind in "mM" else self.dtype

    def create(self, dims: list[str], attrs: dict[str, Any]) -> None:
        import zarr
        from zarr.codecs import BloscCodec, Crc32cCodec, ZstdCodec

        kind = self.dtype.kind
        if kind in "mM":  # CF's encoding, so that plain xarray reads these too
            unit = _CF_UNITS[np.datetime_data(self.dtype)[0]]
            attrs = {**attrs, "units": unit if kind == "m" else f"{unit} since 1970-01-01"}
        compressor = (
            ZstdCodec(level=1)
            if kind == "O"
            else BloscCodec(cname="lz4", clevel=3, shuffle="shuffle")
        )
        zarr.create_array(
            **self.place.for_zarr(),
            name=self.key,
            shape=self.shape,
            chunks=self.chunks,
            dtype=str if kind == "O" else self._number_type,
            compressors=(compressor, Crc32cCodec()),
            dimension_names=dims,
            attributes={**attrs, _WRITE_ID: self.write_id},
            overwrite=True,
        )

    def sides(self) -> list[list[slice]]:
        """The spans of the chunks along each dimension."""
        return [
            [slice(start, min(start + step, size)) for start in range(0, size, step)]
            for size, step in zip(self.shape, self.chunks, strict=True)
        ]

    def regions(self) -> list[tuple[slice, ...]]:
        """The slices of each chunk, in C order."""
        return list(itertools.product(*self.sides()))

    def write(self, region: tuple[slice, ...], block: np.ndarray) -> None:
        """Write whole chunks only: two tasks that shared one would lose each other's part."""
        block = np.asarray(block, self.dtype)
        array = self._open("r+").with_config({"write_empty_chunks": True})
        array[region] = block.view(np.int64) if self.dtype.kind in "mM" else block

    def __getitem__(self, region: Any) -> np.ndarray:
        region = region if isinstance(region, tuple) else (region,)
        array = self._open("r")
        self._require_as_listed(array)
        self._require_chunks(array, region)
        try:
            block = np.asarray(array[region])
        except (RuntimeError, ValueError, TypeError, SystemError) as error:
            found = "does not match its checksum" if "checksum" in str(error) else None
            raise self._damaged(found or f"cannot be decoded ({error})") from None
        return block.view(self.dtype) if self.dtype.kind in "mM" else np.asarray(block, self.dtype)

    def _open(self, mode: Any) -> Any:
        import zarr

        try:
            array = zarr.open_array(**self.place.for_zarr(), path=self.key, mode=mode)
        except FileNotFoundError:
            array = None
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise self._damaged(f"has a zarr.json that cannot be read ({error})") from None
        if array is None or array.attrs.get(_WRITE_ID) != self.write_id:
            raise InputError(
                f"Cannot find {self.key!r} of the store {self.place.url} as its manifest lists it. "
                "If the store was replaced, open it again. On a cluster, every worker must see it. "
                "Otherwise it is damaged."
            )
        return array

    def _require_as_listed(self, array: Any) -> None:
        """An array's zarr.json has no checksum, so all that decides its values is compared."""
        endians = {getattr(codec, "endian", None) for codec in array.metadata.codecs} - {None}
        first_chunk = array.metadata.encode_chunk_key((0,) * self.ndim)
        is_text = array.dtype.kind in "OT"
        if (
            (array.shape, array.chunks) != (self.shape, self.chunks)
            or first_chunk != "c" + "/0" * self.ndim
            or is_text != (self.dtype.kind == "O")
            or not (is_text or np.can_cast(array.dtype, self._number_type, "equiv"))
            or any(getattr(endian, "value", endian) != "little" for endian in endians)
        ):
            raise self._damaged("has a zarr.json that does not match the store's manifest")

    def _require_chunks(self, array: Any, region: tuple[Any, ...]) -> None:
        """Zarr reads a lost chunk as zeros, which would pass for readings."""
        unguarded_blosc = [codec.to_dict()["name"] for codec in array.compressors] == ["blosc"]
        fs, path = self.place.locate()
        sides = []
        for part, size, step in zip(region, self.shape, self.chunks, strict=False):
            span = range(size)[part] if isinstance(part, slice) else range(part, part + 1)
            sides.append(range(span[0] // step, span[-1] // step + 1) if span else range(0))
        for index in itertools.product(*sides):
            chunk = "/".join(["c", *map(str, index)])
            file = f"{path}/{self.key}/{chunk}"
            if not fs.exists(file):
                raise self._damaged(f"has lost its chunk {chunk}")
            if unguarded_blosc and not _has_its_length(fs, file):
                raise self._damaged(f"has its chunk {chunk} cut short")

    def _damaged(self, how: str) -> InputError:
        return damaged(self.place, f"{self.key!r} {how}")


def damaged(place: Place, how: str) -> InputError:
    return InputError(f"The store {place.url} is damaged: {how}. Copy or ingest it again.")


def _has_its_length(fs: Any, file: str) -> bool:
    """For a store with no checksums. Blosc records a chunk's length, but reads on past its end."""
    return bool(int.from_bytes(fs.cat_file(file, 12, 16), "little") == fs.size(file) > 0)


def chunk_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Chunks of at most CHUNK elements, long in the first dimension and narrow in the others.

    A screen takes all the readings of some cells. Those of a chunk are neighbours in C order.
    """
    if not shape:
        return ()
    cells = min(math.prod(shape[1:]), _FEWEST_CELLS)
    rows = max(1, min(shape[0], CHUNK // max(1, cells)))
    chunks, room = [], CHUNK // rows
    for size in reversed(shape[1:]):
        pieces = max(1, math.ceil(size / max(1, room)))
        chunks.append(max(1, math.ceil(size / pieces)))
        room = room // chunks[-1] if pieces == 1 else 1
    return (rows, *reversed(chunks))
