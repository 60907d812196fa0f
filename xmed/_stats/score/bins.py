"""Numbers counted at or between cut points, and smooth terms that are made of such bins."""

from __future__ import annotations

import math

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
    bins, longest = np.empty(len(numbers), np.int64), int(np.diff(starts).max())
    _search(cuts, starts, run, numbers, 1 << longest.bit_length() >> 1, bins)
    return bins


@compiled_in_place
def _search(
    cuts: np.ndarray,
    starts: np.ndarray,
    run: np.ndarray,
    numbers: np.ndarray,
    first_step: int,
    bins: np.ndarray,
) -> None:
    """Binary searches in step with each other, so that none waits for its own last load."""
    for begin in range(0, len(numbers), _SEARCHES):
        tile = slice(begin, begin + _SEARCHES)
        low, own, sought = bins[tile], run[tile], numbers[tile]
        for row in range(len(low)):
            low[row] = starts[own[row]]
        step = first_step
        while step:
            for row in range(len(low)):
                probe = min(low[row] + step, starts[own[row] + np.uint64(1)] - 1)
                # By the sign bit, since a comparison would compile to a branch that often fails.
                above = 0.5 + math.copysign(0.5, sought[row] - cuts[np.uint64(probe)] + 0.0)
                low[row] += (probe - low[row]) * int(above)
            step >>= 1
        for row in range(len(low)):
            cut = cuts[low[row]]
            low[row] = 2 * low[row] + (sought[row] >= cut) + (sought[row] > cut)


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
