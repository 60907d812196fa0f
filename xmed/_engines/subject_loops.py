"""Compiled loops over the readings of whole subjects."""

import math

import numpy as np

from xmed._compiled.jit import compiled, inlined
from xmed._compiled.lanes import LANES, from_bits, load, store
from xmed._engines.windows import weight


@compiled
def fill_terms(
    values: np.ndarray,
    bounds: np.ndarray,
    times: np.ndarray,
    widths: np.ndarray,
    first: np.ndarray,
    stop: np.ndarray,
    grid: np.ndarray,
    shape: int,
    starts: np.ndarray,
    subjects: np.ndarray,
    terms: np.ndarray,
) -> None:
    n_windows = len(grid)
    following = starts.astype(np.uint64)
    # For the subject at hand: a, b, c, half own00, own10, sum k z and sum k u z.
    sums = np.zeros((n_windows, 8))
    for subject in range(len(bounds) - 1):
        begin, end = bounds[subject], bounds[subject + 1]
        share, scale = 1 / (end - begin), 1 / widths[subject]
        for row in range(begin, end):
            # Values ascend, so the distance to all earlier readings needs only their totals.
            z = values[row, 0] - values[begin, 0] if values.shape[1] == 1 else 0.0
            time = times[row]
            for w in range(np.uint64(first[row]), np.uint64(stop[row])):
                u = (time - grid[w]) * scale
                k = weight(u, shape) * share
                a, b, kz, kuz = sums[w, 0], sums[w, 1], sums[w, 5], sums[w, 6]
                ku, to_k, to_ku = k * u, z * a - kz, z * b - kuz
                sums[w, 0], sums[w, 1] = a + k, b + ku
                sums[w, 2] += ku * u
                sums[w, 3] += k * to_k
                sums[w, 4] += ku * to_k + k * to_ku
                sums[w, 5], sums[w, 6] = kz + k * z, kuz + ku * z
        if values.shape[1] > 1:
            _add_vector_pairs(values, times, first, stop, grid, shape, begin, end, scale, sums)
        low, high = _span(first, stop, begin, end)
        for w in range(low, high):
            a, b, c = sums[w, 0], sums[w, 1], sums[w, 2]
            if a > 0:
                entry = following[w]
                following[w] = entry + np.uint64(1)
                subjects[entry] = subject
                terms[entry, 0], terms[entry, 1], terms[entry, 2] = a, b, c
                terms[entry, 3], terms[entry, 4], terms[entry, 5] = a * a, a * b, a * c + b * b
                terms[entry, 6], terms[entry, 7] = 2 * sums[w, 3], sums[w, 4]
                for slot in range(8):
                    sums[w, slot] = 0.0
    for w in range(n_windows):  # the room left by readings that have no weight
        for unused in range(np.int64(following[w]), starts[w + 1]):
            subjects[unused] = 0
            for slot in range(8):
                terms[unused, slot] = 0.0


@inlined
def _span(first: np.ndarray, stop: np.ndarray, begin: int, end: int) -> tuple[int, int]:
    low, high = first[begin], stop[begin]
    for row in range(begin + 1, end):
        low, high = min(low, first[row]), max(high, stop[row])
    return low, high


@compiled
def count_entries(
    bounds: np.ndarray, first: np.ndarray, stop: np.ndarray, n_windows: int
) -> np.ndarray:
    """Where each window's entries start, with one for each subject that reaches it."""
    counts, seen = np.zeros(n_windows, np.int32), np.full(n_windows, -1, np.int32)
    for subject in range(len(bounds) - 1):
        for row in range(bounds[subject], bounds[subject + 1]):
            for w in range(first[row], stop[row]):
                counts[w] += seen[w] != subject
                seen[w] = subject
    starts = np.zeros(n_windows + 1, np.int64)
    for w in range(n_windows):
        starts[w + 1] = starts[w] + counts[w]
    return starts


@compiled
def _add_vector_pairs(
    values: np.ndarray,
    times: np.ndarray,
    first: np.ndarray,
    stop: np.ndarray,
    grid: np.ndarray,
    shape: int,
    begin: int,
    end: int,
    scale: float,
    sums: np.ndarray,
) -> None:
    """Vectors have no order, so their own pairs are visited one by one."""
    for row in range(begin, end):
        for other in range(begin, row):
            square = 0.0
            for axis in range(values.shape[1]):
                square += (values[row, axis] - values[other, axis]) ** 2
            distance = math.sqrt(square) / (end - begin) ** 2
            for w in range(max(first[row], first[other]), min(stop[row], stop[other])):
                u, v = (times[row] - grid[w]) * scale, (times[other] - grid[w]) * scale
                term = weight(u, shape) * weight(v, shape) * distance
                sums[w, 3] += term
                sums[w, 4] += term * (u + v)


@compiled
def spread_moments(
    out: np.ndarray,
    offset: int,
    bounds: np.ndarray,
    times: np.ndarray,
    widths: np.ndarray,
    first: np.ndarray,
    stop: np.ndarray,
    grid: np.ndarray,
    shape: int,
) -> None:
    sums = np.zeros((len(grid), 3))
    for subject in range(len(bounds) - 1):
        begin, end = bounds[subject], bounds[subject + 1]
        share, scale = 1 / (end - begin), 1 / widths[subject]
        for row in range(begin, end):
            for w in range(first[row], stop[row]):
                u = (times[row] - grid[w]) * scale
                k = weight(u, shape) * share
                sums[w, 0] += k
                sums[w, 1] += k * u
                sums[w, 2] += k * u * u
        for row in range(begin, end):
            at = offset
            for w in range(first[row], stop[row]):
                out[row, at], out[row, at + 1], out[row, at + 2] = (
                    sums[w, 0],
                    sums[w, 1],
                    sums[w, 2],
                )
                at += 3
        low, high = _span(first, stop, begin, end)
        for w in range(low, high):
            sums[w, 0] = sums[w, 1] = sums[w, 2] = 0.0


@compiled
def accumulate(
    bounds: np.ndarray,
    subjects: np.ndarray,
    terms: np.ndarray,
    words: np.ndarray,
    unset: float,
    sums: np.ndarray,
    totals: np.ndarray,
) -> None:
    """The sparse matrix product of the terms with the multipliers."""
    for w in range(len(bounds) - 1):
        start, stop = np.uint64(bounds[w]), np.uint64(bounds[w + 1])
        for entry in range(start, stop):
            for slot in range(8):
                totals[w, slot] += terms[entry, slot]
        for run in range(len(words) if stop > start else 0):
            k = run * LANES
            s0, s1 = load(sums, (w, 0, k)), load(sums, (w, 1, k))
            s2, s3 = load(sums, (w, 2, k)), load(sums, (w, 3, k))
            s4, s5 = load(sums, (w, 4, k)), load(sums, (w, 5, k))
            s6, s7 = load(sums, (w, 6, k)), load(sums, (w, 7, k))
            for entry in range(start, stop):
                multiplier = from_bits(words[run, subjects[entry]], unset)
                s0 += multiplier * terms[entry, 0]
                s1 += multiplier * terms[entry, 1]
                s2 += multiplier * terms[entry, 2]
                s3 += multiplier * terms[entry, 3]
                s4 += multiplier * terms[entry, 4]
                s5 += multiplier * terms[entry, 5]
                s6 += multiplier * terms[entry, 6]
                s7 += multiplier * terms[entry, 7]
            for slot, vector in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
                store(sums, (w, slot, k), vector)
