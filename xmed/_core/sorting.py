"""Sort a sample's few thousand numbers, by dealing them into as many buckets of equal width.

A screen does this several times for each outcome. NumPy's sort takes three times as long on
processors whose AVX-512 stores are slow, such as AMD's Zen 4.
"""

from __future__ import annotations

import numpy as np

from xmed._core.compiled import FEWEST_TO_COMPILE_FOR, compiled_in_place, subroutine

_MOST_BY_INSERTION = 16


def sort_in_runs(
    numbers: np.ndarray, bounds: np.ndarray, rows: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """`numbers[rows]` ascending in each run between `bounds`; and the rows in that order.

    Equal numbers keep their order. By default `rows` are all, as they come.
    """
    rows = np.arange(len(numbers)) if rows is None else rows
    # Infinity and NaN belong to no bucket, and the loop would write outside its arrays.
    if (n := len(rows)) < FEWEST_TO_COMPILE_FOR or not np.isfinite(numbers).all():
        runs = np.arange(len(bounds) - 1).repeat(bounds[1:] - bounds[:-1])
        order = rows[np.lexsort((numbers[rows], runs))]
        return numbers[order], order
    arrays = sorting_arrays(n, bounds)
    sort_into(np.ascontiguousarray(numbers, np.float64), rows, bounds, *arrays)
    return arrays[0], arrays[1]


def sorting_arrays(n: int, bounds: np.ndarray) -> tuple[np.ndarray, ...]:
    """What `sort_into` fills: the numbers, their order, and its workspaces."""
    waiting = np.empty((len(bounds) + n // _MOST_BY_INSERTION, 2), np.int64)
    return np.empty(n), np.empty(n, np.int64), waiting, np.empty(n), np.empty((3, n + 1), np.int32)


def sort(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`numbers` ascending, and the stable order that does it."""
    return sort_in_runs(numbers, np.array([0, len(numbers)]))


@compiled_in_place
def sort_into(
    given: np.ndarray,
    rows: np.ndarray,
    bounds: np.ndarray,
    numbers: np.ndarray,
    order: np.ndarray,
    waiting: np.ndarray,
    copies: np.ndarray,
    workspace: np.ndarray,
) -> None:
    """Full buckets are dealt out again, and insertion then has little left to do."""
    for k, row in enumerate(rows):
        numbers[k], order[k] = given[np.uint64(row)], row
    for run in range(len(bounds) - 1):
        waiting[0, 0], waiting[0, 1], n_waiting = bounds[run], bounds[run + 1], 1
        while n_waiting:
            n_waiting -= 1
            start, stop = waiting[n_waiting, 0], waiting[n_waiting, 1]
            if _deal(numbers[start:stop], order[start:stop], copies, workspace):
                first = 0
                for end in workspace[0, : stop - start]:
                    waiting[n_waiting, 0], waiting[n_waiting, 1] = start + first, start + end
                    n_waiting += end - first > _MOST_BY_INSERTION
                    first = end
        _insertion(numbers[bounds[run] : bounds[run + 1]], order[bounds[run] : bounds[run + 1]])


@subroutine
def _deal(
    numbers: np.ndarray, order: np.ndarray, copies: np.ndarray, workspace: np.ndarray
) -> bool:
    """Leaves the buckets' ends in `workspace[0]`. False if the numbers are all equal."""
    ends, buckets, rows = workspace[0], workspace[1], workspace[2]
    low, high, n = np.inf, -np.inf, len(numbers)
    for k in range(n):
        low, high = min(low, numbers[k]), max(high, numbers[k])
    if not low < high:
        return False
    half = 1.0 if high - low < np.inf else 0.5
    span = half * high - half * low
    for k in range(n):
        buckets[k] = np.int32((half * numbers[k] - half * low) / span * (n - 1))
        copies[k], rows[k], ends[k + 1] = numbers[k], order[k], 0
    ends[0] = 0
    for k in range(n):
        ends[np.uint32(buckets[k] + 1)] += 1
    total = 0
    for k in range(n):
        total += ends[k]
        ends[k] = total
    for k in range(n):
        bucket = np.uint32(buckets[k])
        place = np.uint32(ends[bucket])
        numbers[place], order[place] = copies[k], rows[k]
        ends[bucket] += 1
    return True


@subroutine
def _insertion(numbers: np.ndarray, order: np.ndarray) -> None:
    for new in range(1, len(numbers)):
        number, row, place = numbers[new], order[new], np.uint64(new)
        while place and numbers[place - np.uint64(1)] > number:
            before = place - np.uint64(1)
            numbers[place], order[place], place = numbers[before], order[before], before
        numbers[place], order[place] = number, row
