"""Write an array whose chunks and order of readings are not the store's, in bounded memory.

Each block of the source is read once, and cut into patches in scratch. Each strip of the store's
cells is then put together from its patches.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xmed._core.runner import Job, Runner
from xmed._core.scratch import Scratch, ScratchArray
from xmed._io.store.arrays import StoredArray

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
