"""Numbers counted at or between cut points."""

from __future__ import annotations

import numpy as np

from xmed._core.compiled import compiled_in_place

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
