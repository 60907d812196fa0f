"""Compiled loops over the readings of whole subjects."""

import math

import numpy as np

from xmed._core.jit import compiled_in_place
from xmed._core.vectors import load_eight, store
from xmed._med.engines.patterns import BITS, ENTRIES_IN_PASS, TABLES, find_patterns, pattern
from xmed._med.engines.windows import kernel_at

_TABLE = 8 << BITS
TABLES_SIZE = TABLES * _TABLE


@compiled_in_place
def fill_terms(
    values: np.ndarray,
    bounds: np.ndarray,
    times: np.ndarray,
    shares: np.ndarray,
    widths: np.ndarray,
    first: np.ndarray,
    stop: np.ndarray,
    grid: np.ndarray,
    kernel: int,
    seen: np.ndarray,
    ends: np.ndarray,
    subjects: np.ndarray,
    terms: np.ndarray,
) -> None:
    """Fill zeroed `terms`. `ends` begins as the windows' starts, and `seen` as -1."""
    for subject in range(len(bounds) - 1):
        share, scale = shares[subject], 1 / widths[subject]
        for row in range(bounds[subject], bounds[subject + 1]):
            z, time = values[row], times[row]
            for w in range(first[row], stop[row]):
                end = ends[w] + (seen[w] != subject)
                ends[w], seen[w], entry = end, subject, np.uint64(end - 1)
                subjects[entry], own = subject, terms[entry]
                u = (time - grid[w]) * scale
                k = kernel_at(u, kernel) * share
                # Values ascend, so the distances to all earlier readings grow alike. Until the end,
                # aa and ab hold their sums with weights k and k u, and ac_plus_bb the last value.
                ku, rise = k * u, z - own.ac_plus_bb
                to_k, to_ku = own.aa + own.a * rise, own.ab + own.b * rise
                own.aa, own.ab, own.ac_plus_bb = to_k, to_ku, z
                own.a += k
                own.b += ku
                own.c += ku * u
                own.own00 += 2 * k * to_k
                own.own10 += ku * to_k + k * to_ku
    for done in range(len(terms)):
        own = terms[done]
        own.aa, own.ab, own.ac_plus_bb = own.a * own.a, own.a * own.b, own.a * own.c + own.b * own.b


@compiled_in_place
def add_vector_pairs(
    values: np.ndarray,
    bounds: np.ndarray,
    times: np.ndarray,
    shares: np.ndarray,
    widths: np.ndarray,
    first: np.ndarray,
    stop: np.ndarray,
    grid: np.ndarray,
    kernel: int,
    entries: np.ndarray,
    subjects: np.ndarray,
    terms: np.ndarray,
) -> None:
    """Vectors have no order, so their own pairs are visited one by one.

    `entries` begins as the windows' starts.
    """
    for subject in range(len(bounds) - 1):
        scale = 1 / widths[subject]
        for row in range(bounds[subject], bounds[subject + 1]):
            for other in range(bounds[subject], row):
                square = 0.0
                for axis in range(values.shape[1]):
                    square += (values[row, axis] - values[other, axis]) ** 2
                distance = math.sqrt(square) * shares[subject] ** 2
                for w in range(max(first[row], first[other]), min(stop[row], stop[other])):
                    while subjects[entries[w]] != subject:
                        entries[w] += 1
                    u, v = (times[row] - grid[w]) * scale, (times[other] - grid[w]) * scale
                    term = kernel_at(u, kernel) * kernel_at(v, kernel) * distance
                    own = terms[entries[w]]
                    own.own00 += 2 * term
                    own.own10 += term * (u + v)


@compiled_in_place
def spread_moments(
    bounds: np.ndarray,
    times: np.ndarray,
    shares: np.ndarray,
    widths: np.ndarray,
    first: np.ndarray,
    stop: np.ndarray,
    grid: np.ndarray,
    kernel: int,
    sums: np.ndarray,
    places: np.ndarray,
    offset: int,
    out: np.ndarray,
) -> None:
    """Write a, b, c for each window from out[places[row], offset] on.

    `sums` is zeros, three for each window.
    """
    for subject in range(len(bounds) - 1):
        begin, end = bounds[subject], bounds[subject + 1]
        share, scale = shares[subject], 1 / widths[subject]
        for row in range(begin, end):
            for w in range(first[row], stop[row]):
                u = (times[row] - grid[w]) * scale
                k, at = kernel_at(u, kernel) * share, 3 * w
                sums[at] += k
                sums[at + 1] += k * u
                sums[at + 2] += k * u * u
        for row in range(begin, end):
            place = np.uint64(places[row])
            for at in range(3 * (stop[row] - first[row])):
                out[place, np.uint64(offset + at)] = sums[np.uint64(3 * first[row] + at)]
        for row in range(begin, end):
            for at in range(3 * first[row], 3 * stop[row]):
                sums[np.uint64(at)] = 0.0


@compiled_in_place
def accumulate(
    bounds: np.ndarray,
    subjects: np.ndarray,
    terms: np.ndarray,
    words: np.ndarray,
    pattern_words: np.ndarray,
    patterns: np.ndarray,
    tables: np.ndarray,
    sums: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add each entry's eight terms to totals[window], and by its bits to sums[window, resample].

    The first row of each table must be zeros.
    """
    n_resamples = sums.shape[1]
    for w in range(len(totals)):
        stop = bounds[w + 1]
        for first in range(bounds[w], stop, ENTRIES_IN_PASS):
            last = first + ENTRIES_IN_PASS if first + ENTRIES_IN_PASS < stop else stop
            find_patterns(words, subjects, first, last, pattern_words)
            for place in range(last - first):
                at, size = place // BITS * _TABLE, 8 << place % BITS
                own = load_eight(terms, 8 * (first + place))
                store(totals, 8 * w, load_eight(totals, 8 * w) + own)
                for row in range(at, at + size, 8):
                    store(tables, row + size, load_eight(tables, row) + own)
            for resample in range(n_resamples):
                at = 8 * (w * n_resamples + resample)
                added = load_eight(sums, at)
                for table in range(TABLES):
                    row = table * _TABLE + 2 * pattern(patterns, table, resample)
                    added += load_eight(tables, row)
                store(sums, at, added)
