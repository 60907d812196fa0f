"""One variable of a store as a zarr array: making it, writing chunks and reading them back."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from xmed._core.errors import InputError
from xmed._core.jobs import Job, Runner
from xmed._core.scratch import Scratch, ScratchArray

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


# --- Write an array whose chunks and order of readings are not the store's, in bounded memory.
#
# Each block of the source is read once, and cut into patches in scratch. Each strip of the store's
# cells is then put together from its patches.

BLOCK = 2**22  # values

Box = tuple[slice, ...]  # of cells


def block_sizes(variable: xr.Variable) -> tuple[tuple[int, ...], ...]:
    """The variable's chunks, in Dask or in its file, joined into blocks of up to BLOCK values."""
    in_file = variable.encoding.get("preferred_chunks") or {}
    edges = [
        np.cumsum([0, *variable.chunksizes[dim]])
        if variable.chunks
        else np.append(np.arange(0, size, in_file.get(dim, 1)), size)
        for dim, size in variable.sizes.items()
    ]
    room = BLOCK // math.prod(int(np.diff(each).max(initial=1)) for each in edges)
    sizes = []
    for each in reversed(edges):
        step = max(1, min(room, len(each) - 1))
        room //= step
        sizes.append(tuple(np.diff(each[:-1][::step], append=each[-1]).tolist()))
    return tuple(reversed(sizes))


def block_regions(
    dims: Sequence[Hashable], sizes: Sequence[Sequence[int]]
) -> Iterator[dict[Hashable, slice]]:
    """In C order."""
    edges = (itertools.pairwise(itertools.accumulate(each, initial=0)) for each in sizes)
    for spans in itertools.product(*edges):
        yield {dim: slice(*span) for dim, span in zip(dims, spans, strict=True)}


@dataclass(frozen=True)
class _Patch:
    """Some readings of some cells, in the order of their rows in the store."""

    values: ScratchArray
    rows: ScratchArray
    box: Box  # within its strip


class Rearranger:
    """Collects variables that each give some rows of `array`, whose first dimension is `obs`."""

    def __init__(self, array: StoredArray, scratch: Scratch) -> None:
        self._array, self._scratch = array, scratch
        self._patches: dict[tuple[int, ...], list[_Patch]] = defaultdict(list)
        self._stored: list[ScratchArray] = []

    def add(
        self,
        variable: xr.Variable,
        dims: Sequence[Hashable],
        rows: np.ndarray,
        runner: Runner,
        decode: Callable[[np.ndarray], np.ndarray] = np.asarray,
    ) -> None:
        """`dims` has those of the readings first, along which `rows` is the store's row or -1."""
        sizes, axes = block_sizes(variable), variable.get_axis_num(dims)
        lazy = variable.data.rechunk(sizes).to_delayed().ravel() if variable.chunks else None
        jobs, boxes = [], []
        for at, region in enumerate(block_regions(variable.dims, sizes)):
            spans = tuple(region[dim] for dim in dims)
            own, box = rows[spans[: rows.ndim]].ravel(), spans[rows.ndim :]
            if (own >= 0).any():
                parts = [in_block for _, in_block, _ in self._overlaps(box)]
                cut = _Cut(axes, own, parts, decode, self._scratch)
                if lazy is None:
                    jobs.append(Job("cut-patches", cut, variable[region]))
                else:
                    jobs.append(Job("cut-patches", cut, needs=[lazy[at]]))
                boxes.append(box)
        for box, (values, targets) in zip(boxes, runner.run("read arrays", jobs), strict=True):
            self._stored += [values, targets]
            start = 0
            for strip, _, in_strip in self._overlaps(box):
                stop = start + len(targets) * math.prod(_shape(in_strip))
                self._patches[strip].append(_Patch(values.part(start, stop), targets, in_strip))
                start = stop

    def _overlaps(self, box: Box) -> Iterator[tuple[tuple[int, ...], Box, Box]]:
        """Each strip that meets the box, and where they meet in the box and in the strip."""
        sides = []
        for span, step in zip(box, self._array.chunks[1:], strict=True):
            side = []
            for at in range(span.start // step, (span.stop - 1) // step + 1):
                start, stop = max(span.start, at * step), min(span.stop, (at + 1) * step)
                in_box = slice(start - span.start, stop - span.start)
                side.append((at, in_box, slice(start - at * step, stop - at * step)))
            sides.append(side)
        for meeting in itertools.product(*sides):
            strip, in_block, in_strip = zip(*meeting, strict=True)
            yield strip, in_block, in_strip

    def write(self, runner: Runner) -> None:
        """Rows that nothing was added for are NaN."""
        strips = itertools.product(*(enumerate(side) for side in self._array.sides()[1:]))
        jobs = []
        for strip in strips:
            index, box = zip(*strip, strict=True)
            jobs.append(Job("write", _write_strip, self._array, box, self._patches[index]))
        runner.run("write arrays", jobs)
        self._scratch.discard(self._stored)


@dataclass(frozen=True)
class _Cut:
    axes: tuple[int, ...]
    rows: np.ndarray
    parts: list[Box]
    decode: Callable[[np.ndarray], np.ndarray]
    scratch: Scratch

    def __call__(self, block: Any) -> tuple[ScratchArray, ScratchArray]:
        values = np.asarray(block).transpose(self.axes)
        order = np.argsort(self.rows)[(self.rows < 0).sum() :]
        readings = values.shape[: values.ndim - len(self.parts[0])]
        values = self.decode(values[np.unravel_index(order, readings)])
        patches = np.concatenate([values[(slice(None), *part)].ravel() for part in self.parts])
        return self.scratch.put(patches), self.scratch.put(self.rows[order])


def _shape(box: Box) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in box)


def _write_strip(array: StoredArray, box: Box, patches: list[_Patch]) -> None:
    rows_of = [patch.rows.load() for patch in patches]
    for span in array.sides()[0]:
        fill = np.nan if array.dtype.kind == "f" else 0
        chunk = np.full(_shape((span, *box)), fill, array.dtype)
        for patch, rows in zip(patches, rows_of, strict=True):
            first, last = np.searchsorted(rows, [span.start, span.stop])
            width = len(patch.values) // len(rows)
            values = patch.values.part(first * width, last * width).load()
            chunk[(rows[first:last] - span.start, *patch.box)] = values.reshape(
                -1, *_shape(patch.box)
            )
        array.write((span, *box), chunk)
