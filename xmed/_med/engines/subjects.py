"""Sums within each subject, and their totals under a batch of resamples."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from xmed._core.buffers import aligned_zeros, named_floats, work_array
from xmed._core.compiled import compiled_in_place
from xmed._core.vectors import load_eight, store
from xmed._med.arithmetic.records import column, first_values, reordered, subject_bounds
from xmed._med.engines.patterns import BITS, ENTRIES_IN_PASS, TABLES, Labels, find_patterns, pattern
from xmed._med.engines.windows import (
    Plan,
    grid_and_kernel,
    kernel_at,
    most_windows,
    subjects_in_windows,
    window_ranges,
)
from xmed._study.arithmetic.blocks import inverse, subject_cuts

# With a = sum k, b = sum k u, c = sum k u^2 over a subject's readings, and the two forms
# sum k k' |z - z'| and sum k u k' |z - z'| over its pairs of readings.
TERMS = named_floats("a", "b", "c", "aa", "ab", "ac_plus_bb", "own00", "own10")
N_TERMS = 8  # a scheme's own terms are as many

_TILE_ENTRIES = 60_000


@dataclass(frozen=True)
class SubjectTerms:
    """Eight numbers for each subject in each window that it has a reading in."""

    bounds: np.ndarray  # window w has entries bounds[w]:bounds[w + 1]
    subjects: np.ndarray
    terms: np.ndarray  # of TERMS, or of a scheme's own eight

    @classmethod
    def of(cls, records: np.ndarray, plan: Plan, bandwidths: np.ndarray) -> SubjectTerms:
        """The TERMS of whole subjects, with a bandwidth for each group."""
        visits, n_windows = SubjectVisits.of(records, plan, bandwidths), len(plan.grid)
        counts = subjects_in_windows(visits.bounds, visits.first, visits.stop, n_windows)
        starts = np.append(0, np.cumsum(counts))
        subjects, numbers = work_array(starts[-1], np.uint32), work_array(starts[-1] * N_TERMS)
        numbers.fill(0)
        terms, joint = numbers.view(TERMS), records["value"].shape[1] > 1
        values = np.zeros(len(records)) if joint else first_values(records)
        seen = np.full(n_windows, -1)
        fill_terms(values, *visits, seen, starts.copy(), subjects, terms)
        if joint:
            vectors = column(records, "value")
            add_vector_pairs(vectors, *visits, starts.copy(), subjects, terms)
        return cls(starts, subjects, terms)

    def accumulate(self, labels: Labels, sums: np.ndarray, totals: np.ndarray) -> None:
        """Add to sums[window, resample, term] where the bit is set, and always to totals."""
        entries = self.bounds, self.subjects, self.terms.view(np.float64)
        tables = aligned_zeros((TABLES_SIZE,))
        _accumulate(*entries, *labels, tables, sums, totals)


def tiles(records: np.ndarray, plan: Plan) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Runs of whole subjects that fit the cache, each with one record of every subject."""
    bounds = subject_bounds(records)
    cuts, _ = subject_cuts(np.diff(bounds), max(_TILE_ENTRIES // most_windows(plan), 256))
    for start, stop in pairwise(cuts):
        yield records[bounds[start] : bounds[stop]], records.take(bounds[start:stop])


def moments_type(record: np.dtype, plan: Plan) -> np.dtype:
    return np.dtype([*record.descr, ("moments", "f8", (most_windows(plan), 3))])


def with_moments(records: np.ndarray, order: np.ndarray, plan: Plan) -> np.ndarray:
    """`records[order]`, each with its subject's a, b, c in each of its windows, first to last.

    A slab has only some of a subject's readings, yet the bootstrap weighs each by these.
    """
    annotated = np.zeros(len(records), moments_type(records.dtype, plan))
    plain = reordered(records, order).view(np.uint64).reshape(len(records), -1)
    numbers, offset = moments_in(annotated)
    numbers.view(np.uint64)[:, :offset] = plain
    visits, sums = SubjectVisits.of(records, plan, plan.bandwidths), np.zeros(3 * len(plan.grid))
    spread_moments(*visits, sums, inverse(order), offset, numbers)
    return annotated


def moments_in(annotated: np.ndarray) -> tuple[np.ndarray, int]:
    """The records as rows of numbers, and the column at which their moments start."""
    numbers = np.require(annotated, None, ["C", "W"]).view(float).reshape(len(annotated), -1)
    return numbers, numbers.shape[1] - annotated.dtype["moments"].itemsize // 8


class SubjectVisits(NamedTuple):
    """What the loops need to find k and u."""

    bounds: np.ndarray  # of the subjects among the readings
    times: np.ndarray
    shares: np.ndarray  # [subject]: the weight of each of its readings
    widths: np.ndarray  # each subject's h
    first: np.ndarray  # each reading's first window
    stop: np.ndarray
    grid: np.ndarray
    kernel: int

    @classmethod
    def of(cls, records: np.ndarray, plan: Plan, bandwidths: np.ndarray) -> SubjectVisits:
        bounds, times = subject_bounds(records), column(records, "time")
        shares, widths = records["weight"][bounds[:-1]], bandwidths[records["group"][bounds[:-1]]]
        return cls(
            bounds, times, shares, widths, *window_ranges(times, plan), *grid_and_kernel(plan)
        )


# --- Compiled loops over the readings of whole subjects.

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
def _accumulate(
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
