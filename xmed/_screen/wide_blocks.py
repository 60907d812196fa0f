"""Outcomes that lie side by side along `obs`, in blocks that one job can hold whole."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import xarray as xr

from xmed._cohort.layout import OBS
from xmed._cohort.stacks import as_matrices
from xmed._core.runner import Job, Runner, runs_that_fit
from xmed._core.scratch import Scratch, ScratchArray
from xmed._study.outcomes import Outcome

_MOST_VALUES = 2**23  # in one job
_MOST_OUTCOMES = 512
_JOBS_FOR_EACH_THREAD = 4
_READINGS_IN_TILE = 256  # whose rows stay in the cache while they are turned into columns


@dataclass(frozen=True)
class _Strip:
    """Neighbouring columns of one matrix, in pieces from its first readings to its last.

    A piece is a [reading, column] array or Dask chunk, or else is in scratch column by column.
    """

    pieces: list[Any]
    columns: range  # of the pieces
    width: int  # of the pieces


@dataclass(frozen=True)
class WideBlock:
    outcomes: list[Outcome]
    strips: list[_Strip]  # with None for each piece that Dask supplies
    n_readings: int

    def load(self, chunks: Sequence[np.ndarray]) -> np.ndarray:
        """[outcome, reading], given the computed chunks in the order in which they were asked."""
        values, supplied = np.empty((len(self.outcomes), self.n_readings)), iter(chunks)
        starts = accumulate((len(strip.columns) for strip in self.strips), initial=0)
        for strip, first in zip(self.strips, starts, strict=False):
            pieces = (next(supplied) if piece is None else piece for piece in strip.pieces)
            parts = [_by_column(piece, strip) for piece in pieces]
            step = _READINGS_IN_TILE
            tiles = [own[:, at : at + step] for own in parts for at in range(0, own.shape[1], step)]
            np.concatenate(tiles, axis=1, out=values[first : first + len(strip.columns)])
        return values


def _by_column(piece: np.ndarray | ScratchArray, strip: _Strip) -> np.ndarray:
    start, stop = strip.columns.start, strip.columns.stop
    if isinstance(piece, ScratchArray):
        height = len(piece) // strip.width
        return piece.part(start * height, stop * height).load().reshape(stop - start, height)
    return piece[:, start:stop].T


def wide_blocks(
    cohort: xr.Dataset, outcomes: list[Outcome], runner: Runner, scratch: Scratch
) -> Iterator[tuple[WideBlock, list[Any]]]:
    """The outcomes in order, in blocks, each with the Dask chunks that it needs."""
    n_readings, n_jobs = cohort.sizes[OBS], _JOBS_FOR_EACH_THREAD * runner.threads
    most = max(min(_MOST_OUTCOMES, _MOST_VALUES // n_readings, -(-len(outcomes) // n_jobs)), 1)
    matrices = as_matrices(cohort, list(dict.fromkeys(each.variable for each in outcomes)))
    strips = [
        part
        for matrix in matrices
        for strip in _strips(matrix, most, runner, scratch)
        for part in _narrowed(strip, most)
    ]
    first = 0
    for run in runs_that_fit(strips, lambda strip: len(strip.columns), most):
        count = sum(len(strip.columns) for strip in run)
        chunks = [piece for strip in run for piece in strip.pieces if _is_chunk(piece)]
        held = [
            replace(strip, pieces=[None if _is_chunk(piece) else piece for piece in strip.pieces])
            for strip in run
        ]
        yield WideBlock(outcomes[first : first + count], held, n_readings), chunks
        first += count


def _is_chunk(piece: Any) -> bool:
    return not isinstance(piece, np.ndarray | ScratchArray)


def _strips(matrix: Any, most: int, runner: Runner, scratch: Scratch) -> list[_Strip]:
    if isinstance(matrix, np.ndarray):
        parts = [matrix[:, start : start + most] for start in range(0, matrix.shape[1], most)]
        # On a cluster, the data must stay out of the graph.
        pieces = [[part if runner.client is None else _stored(part, scratch)] for part in parts]
        widths = [part.shape[1] for part in parts]
    else:
        pieces, widths = matrix.to_delayed().T.tolist(), matrix.chunks[1]
        if len(matrix) * max(widths) > _MOST_VALUES:  # no job can hold a column of these chunks
            jobs = [Job("split", _stored, scratch, needs=[c]) for own in pieces for c in own]
            stored = iter(runner.run("split", jobs))
            pieces = [[next(stored) for _ in own] for own in pieces]
    return [_Strip(own, range(n), n) for own, n in zip(pieces, widths, strict=True) if n]


def _stored(piece: np.ndarray, scratch: Scratch) -> ScratchArray:
    return scratch.put(piece.T.ravel())


def _narrowed(strip: _Strip, most: int) -> list[_Strip]:
    cuts = np.linspace(0, strip.width, -(-strip.width // most) + 1).astype(int).tolist()
    return [replace(strip, columns=range(*ends)) for ends in pairwise(cuts)]


def with_cells_as_columns(
    cohort: xr.Dataset, outcomes: list[Outcome]
) -> tuple[xr.Dataset, list[Outcome]]:
    """The cohort with a variable for each cell, for readings too many to hold in one job."""
    cells = [each for each in outcomes if each.cell is not None]
    variables = list(dict.fromkeys(each.variable for each in cells))
    matrices = dict(zip(variables, as_matrices(cohort, variables), strict=True))
    columns = {each.name: (OBS, matrices[each.variable][:, each.cell]) for each in cells}
    moved = [each if each.cell is None else replace(each, variable=each.name) for each in outcomes]
    return cohort.assign(columns), moved
