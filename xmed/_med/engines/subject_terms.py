"""Sums within each subject, and their totals under a batch of resamples."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from xmed._core.buffers import aligned_zeros, named_floats, work_array
from xmed._med.engines import subject_loops
from xmed._med.engines.patterns import Labels
from xmed._med.engines.plan import Plan
from xmed._med.engines.windows import (
    grid_and_kernel,
    most_windows,
    subjects_in_windows,
    window_ranges,
)
from xmed._study.arithmetic.records import (
    column,
    first_values,
    reading_weights,
    reordered,
    subject_bounds,
    subject_cuts,
)
from xmed._study.arithmetic.strata import inverse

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
        visits, n_windows = _Visits.of(records, plan, bandwidths), len(plan.grid)
        counts = subjects_in_windows(visits.bounds, visits.first, visits.stop, n_windows)
        starts = np.append(0, np.cumsum(counts))
        subjects, numbers = work_array(starts[-1], np.uint32), work_array(starts[-1] * N_TERMS)
        numbers.fill(0)
        terms, joint = numbers.view(TERMS), records["value"].shape[1] > 1
        values = np.zeros(len(records)) if joint else first_values(records)
        seen = np.full(n_windows, -1)
        subject_loops.fill_terms(values, *visits, seen, starts.copy(), subjects, terms)
        if joint:
            vectors = column(records, "value")
            subject_loops.add_vector_pairs(vectors, *visits, starts.copy(), subjects, terms)
        return cls(starts, subjects, terms)

    def accumulate(self, labels: Labels, sums: np.ndarray, totals: np.ndarray) -> None:
        """Add to sums[window, resample, term] where the bit is set, and always to totals."""
        entries = self.bounds, self.subjects, self.terms.view(np.float64)
        tables = aligned_zeros((subject_loops.TABLES_SIZE,))
        subject_loops.accumulate(*entries, *labels, tables, sums, totals)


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
    visits, sums = _Visits.of(records, plan, plan.bandwidths), np.zeros(3 * len(plan.grid))
    subject_loops.spread_moments(*visits, sums, inverse(order), offset, numbers)
    return annotated


def moments_in(annotated: np.ndarray) -> tuple[np.ndarray, int]:
    """The records as rows of numbers, and the column at which their moments start."""
    numbers = np.require(annotated, None, ["C", "W"]).view(float).reshape(len(annotated), -1)
    return numbers, numbers.shape[1] - annotated.dtype["moments"].itemsize // 8


class _Visits(NamedTuple):
    """What the loops need to find k and u."""

    bounds: np.ndarray  # of the subjects among the readings
    times: np.ndarray
    shares: np.ndarray  # each subject's 1/N
    widths: np.ndarray  # each subject's h
    first: np.ndarray  # each reading's first window
    stop: np.ndarray
    grid: np.ndarray
    kernel: int

    @classmethod
    def of(cls, records: np.ndarray, plan: Plan, bandwidths: np.ndarray) -> _Visits:
        bounds, times = subject_bounds(records), column(records, "time")
        shares, widths = reading_weights(np.diff(bounds)), bandwidths[records["group"][bounds[:-1]]]
        return cls(
            bounds, times, shares, widths, *window_ranges(times, plan), *grid_and_kernel(plan)
        )
