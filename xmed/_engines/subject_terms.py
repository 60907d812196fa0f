"""Sums within each subject, and their totals under a batch of resamples."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from xmed._compiled.buffers import work_array
from xmed._compiled.lanes import lane_words
from xmed._engines import subject_loops
from xmed._engines.plan import Plan
from xmed._engines.windows import grid_and_kernel, most_windows, window_ranges
from xmed._readings.records import column, subject_bounds, subject_cuts

# With a = sum k, b = sum k u, c = sum k u^2 over a subject's readings, and the two forms
# sum k k' |z - z'| and sum k u k' |z - z'| over its pairs of readings.
TERMS = ("a", "b", "c", "aa", "ab", "ac_plus_bb", "own00", "own10")

_TILE_ENTRIES = 24_000


@dataclass(frozen=True)
class SubjectTerms:
    """Eight numbers for each subject in each window that it has a reading in."""

    bounds: np.ndarray  # window w has entries bounds[w]:bounds[w + 1]
    subjects: np.ndarray
    terms: np.ndarray

    @classmethod
    def of(cls, records: np.ndarray, plan: Plan, bandwidths: np.ndarray) -> SubjectTerms:
        """The TERMS of whole subjects, with a bandwidth for each group."""
        arguments = bounds, _, _, first, stop, *_ = _loop_arguments(records, plan, bandwidths)
        starts = subject_loops.count_entries(bounds, first, stop, len(plan.grid))
        subjects = work_array(starts[-1], np.uint32)
        terms = work_array(starts[-1] * len(TERMS)).reshape(-1, len(TERMS))
        subject_loops.fill_terms(column(records, "value"), *arguments, starts, subjects, terms)
        return cls(starts, subjects, terms)

    def accumulate(
        self, bits: np.ndarray, unset: float, sums: np.ndarray, totals: np.ndarray
    ) -> None:
        """Add to sums[window, term, resample] with multipliers, and to totals without."""
        subject_loops.accumulate(
            self.bounds, self.subjects, self.terms, lane_words(bits), unset, sums, totals
        )


def tiles(records: np.ndarray, plan: Plan) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Runs of whole subjects that fit the cache, each with one record of every subject."""
    bounds = subject_bounds(records)
    cuts, _ = subject_cuts(np.diff(bounds), max(_TILE_ENTRIES // most_windows(plan), 256))
    for start, stop in pairwise(cuts):
        yield records[bounds[start] : bounds[stop]], records.take(bounds[start:stop])


def moments_type(record: np.dtype, plan: Plan) -> np.dtype:
    return np.dtype([*record.descr, ("moments", "f8", (most_windows(plan), 3))])


def with_moments(records: np.ndarray, plan: Plan) -> np.ndarray:
    """Records that carry their subject's a, b, c in each of their windows, first to last.

    A slab has only some of a subject's readings, yet the bootstrap weighs each by these.
    """
    annotated = np.zeros(len(records), moments_type(records.dtype, plan))
    for name in records.dtype.names or ():
        annotated[name] = records[name]
    numbers = annotated.view(np.float64).reshape(len(records), -1)
    subject_loops.spread_moments(
        numbers, records.dtype.itemsize // 8, *_loop_arguments(records, plan, plan.bandwidths)
    )
    return annotated


def _loop_arguments(records: np.ndarray, plan: Plan, bandwidths: np.ndarray) -> tuple:
    bounds = subject_bounds(records)
    widths = bandwidths[records["group"][bounds[:-1]]]
    times = column(records, "time")
    return bounds, times, widths, *window_ranges(times, plan), *grid_and_kernel(plan)
