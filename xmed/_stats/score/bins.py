"""Numbers counted at or between cut points, and smooth terms that are made of such bins."""

from __future__ import annotations

import numpy as np

from xmed._compiled.jit import compiled_in_place, inlined

_SEARCHES = 256


def bins_of(cuts: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """2k + 1 for a number at cut k, and 2k for one just below it."""
    return bins_in_runs(cuts, np.array([0, len(cuts)]), np.zeros(len(numbers), np.uint8), numbers)


def bins_in_runs(
    cuts: np.ndarray, starts: np.ndarray, run: np.ndarray, numbers: np.ndarray
) -> np.ndarray:
    """Each number's bin among its own `run` of the cuts, which ascend from `starts[run]`."""
    bins, size = np.empty(len(numbers), np.int64), int((starts[1:] - starts[:-1]).max())
    padded = np.full((len(starts) - 1) << (size - 1).bit_length(), np.inf)
    _search(cuts, starts, run, numbers, padded, bins)
    return bins


@compiled_in_place
def _search(
    cuts: np.ndarray,
    starts: np.ndarray,
    run: np.ndarray,
    numbers: np.ndarray,
    padded: np.ndarray,
    bins: np.ndarray,
) -> None:
    """Binary searches in step with each other, so that none waits for its own last load.

    `padded` is a workspace of infinities, with the same power of two of them for each run.
    """
    size = len(padded) // (len(starts) - 1)
    for own in range(len(starts) - 1):
        for k in range(starts[own + 1] - starts[own]):
            padded[own * size + k] = cuts[starts[own] + k]
    for begin in range(0, len(numbers), _SEARCHES):
        tile = slice(begin, begin + _SEARCHES)
        low, runs, sought = bins[tile], run[tile], numbers[tile]
        for row in range(len(low)):
            low[row] = runs[row] * size
        step = size >> 1
        while step:
            for row in range(len(low)):
                # By the sign bit, since a comparison would compile to a branch that often fails.
                probe = low[row] + step
                gap = np.float64(sought[row] - padded[np.uint64(probe)] + 0.0)
                low[row] = probe - step * np.int64(gap.view(np.uint64) >> np.uint64(63))
            step >>= 1
        for row in range(len(low)):
            cut, at = padded[np.uint64(low[row])], starts[runs[row]] + (low[row] & (size - 1))
            low[row] = 2 * at + (sought[row] >= cut) + (sought[row] > cut)


@compiled_in_place
def orthogonalise(terms: np.ndarray, weight: np.ndarray, runs: np.ndarray, least: float) -> None:
    """In each run of rows, take out of each column what the earlier ones explain.

    The first column is ones. One that has no more than the variance `least` left becomes zeros.
    """
    for run in range(len(runs) - 1):
        start, stop = runs[run], runs[run + 1]
        total = _product(terms, weight, start, stop, 0, 0)
        for first in range(terms.shape[1]):
            square = _product(terms, weight, start, stop, first, first)
            if square <= least * total:
                for row in range(start, stop):
                    terms[row, first] = 0.0
                continue
            for later in range(first + 1, terms.shape[1]):
                slope = _product(terms, weight, start, stop, first, later) / square
                for row in range(start, stop):
                    terms[row, later] -= slope * terms[row, first]


@inlined
def _product(terms: np.ndarray, weight: np.ndarray, start: int, stop: int, a: int, b: int) -> float:
    total = 0.0
    for row in range(start, stop):
        total += weight[row] * terms[row, a] * terms[row, b]
    return total
