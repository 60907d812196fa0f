"""Sort the readings by value, out of core, into slabs of about equal size."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from xmed._core.runner import Runner
from xmed._core.scratch import Scratch, ScratchArray
from xmed._study.arithmetic.records import first_values, reordered
from xmed._study.arithmetic.strata import inverse

_SAMPLE_FOR_EACH_SLAB = 1024

Arrange = Callable[[np.ndarray, np.ndarray], np.ndarray]  # like `reordered`


@dataclass(frozen=True)
class Slabs:
    """Records in ascending order of value, within and across the arrays."""

    arrays: list[ScratchArray]
    centre: float  # a typical value


def sort_into_slabs(
    blocks: list[ScratchArray],
    size: int,
    runner: Runner,
    scratch: Scratch,
    arrange: Arrange = reordered,
) -> Slabs:
    """`arrange` may add fields to a block's records, whose subjects are still together."""
    total = sum(map(len, blocks))
    n_slabs = -(-total // size)
    starts = list(accumulate(map(len, blocks), initial=0))
    placed = list(zip(blocks, starts, strict=False))
    share = min(_SAMPLE_FOR_EACH_SLAB * n_slabs / total, 1.0)
    sample = np.sort(np.concatenate(runner.map("sample", _sample, placed, share)))
    cuts = sample[np.arange(1, n_slabs) * len(sample) // n_slabs]
    dealt = runner.map("partition", _deal, placed, cuts, arrange, scratch)
    pieces = [
        [array.part(*bounds[i : i + 2]) for array, bounds in dealt if bounds[i + 1] > bounds[i]]
        for i in range(n_slabs)
    ]
    slabs = runner.map("sort", _sort, filter(None, pieces), scratch)
    scratch.discard([array for array, _ in dealt])
    return Slabs(slabs, float(sample[len(sample) // 2].real))


def _sample(placed: tuple[ScratchArray, int], share: float) -> np.ndarray:
    """Value and position, as complex numbers, which sort in that order and never tie."""
    block, start = placed
    rows = np.random.default_rng(start).integers(len(block), size=int(share * len(block)) + 1)
    return block.load()["value"][rows, 0] + 1j * (start + rows)


def _deal(
    placed: tuple[ScratchArray, int],
    cuts: np.ndarray,
    arrange: Arrange,
    scratch: Scratch,
) -> tuple[ScratchArray, np.ndarray]:
    block, start = placed
    records = block.load()
    values = first_values(records)
    slab = np.searchsorted(cuts.real, values)
    tied = np.flatnonzero(np.append(cuts.real, np.inf)[slab] == values)
    slab[tied] = np.searchsorted(cuts, values[tied] + 1j * (start + tied))
    order = np.argsort(slab.astype(np.min_scalar_type(len(cuts))), kind="stable")
    bounds = np.append(0, np.cumsum(np.bincount(slab, minlength=len(cuts) + 1)))
    return scratch.put(arrange(records, order)), bounds


def _sort(pieces: list[ScratchArray], scratch: Scratch) -> ScratchArray:
    parts = [piece.load() for piece in pieces]
    places = inverse(np.argsort(np.concatenate([first_values(part) for part in parts])))
    slab, ends = np.empty(len(places), parts[0].dtype), list(accumulate(map(len, parts)))
    for part, own_places in zip(parts, np.split(places, ends[:-1]), strict=True):
        slab.put(own_places, part)
    return scratch.put(slab)
