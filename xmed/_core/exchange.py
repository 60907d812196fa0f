"""Hand each of many ranges its pieces of many arrays, as a sort out of core must.

Directly, that takes a small read for every array and range. So where both are many, jobs first
join the pieces of some neighbouring arrays, and no job then reads more than a few dozen.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from xmed._core.jobs import Runner
from xmed._core.scratch import Scratch, ScratchArray

_MOST_PIECES = 64


class Dealt(NamedTuple):
    """An array in which the part for each range follows that for the one before."""

    array: ScratchArray
    bounds: np.ndarray  # [range + 1]

    def of_ranges(self, start: int, stop: int) -> Dealt:
        bounds = self.bounds[start : stop + 1]
        return Dealt(self.array.part(bounds[0], bounds[-1]), bounds - bounds[0])


def exchanged(dealt: Sequence[Dealt], runner: Runner, scratch: Scratch) -> list[list[ScratchArray]]:
    """For each range that has any, its pieces in the order of the arrays.

    The caller may discard what these are parts of. Any other of the arrays are discarded here.
    """
    n_ranges = len(dealt[0].bounds) - 1
    if min(len(dealt), n_ranges) <= _MOST_PIECES:
        return _pieces(dealt)
    # As many runs of arrays as bands of ranges, so that a job holds about as much as one array.
    side = int(np.ceil(np.sqrt(min(len(dealt), n_ranges))))
    sources = _even_cuts(len(dealt), -(-len(dealt) // side))
    work = [
        [each.of_ranges(*band) for each in dealt[start:stop]]
        for band in _even_cuts(n_ranges, side)
        for start, stop in sources
    ]
    joined = runner.map("exchange", _joined, work, scratch)
    scratch.discard([each.array for each in dealt])
    bands = range(0, len(joined), len(sources))
    return [own for at in bands for own in _pieces(joined[at : at + len(sources)])]


def _even_cuts(count: int, n_parts: int) -> list[tuple[int, int]]:
    return list(pairwise(np.linspace(0, count, n_parts + 1).astype(int).tolist()))


def _pieces(dealt: Sequence[Dealt]) -> list[list[ScratchArray]]:
    ends = [list(pairwise(each.bounds.tolist())) for each in dealt]
    pieces = (
        [each.array.part(*span) for each, span in zip(dealt, own, strict=True) if span[0] < span[1]]
        for own in zip(*ends, strict=True)
    )
    return list(filter(None, pieces))


def _joined(dealt: list[Dealt], scratch: Scratch) -> Dealt:
    parts = [np.split(each.array.load(), each.bounds[1:-1]) for each in dealt]
    in_order = [part.view(np.uint8) for own in zip(*parts, strict=True) for part in own]
    array = np.concatenate(in_order).view(dealt[0].array.dtype)
    return Dealt(scratch.put(array), np.sum([each.bounds for each in dealt], axis=0))
