"""Readings as a structured array, in which each subject's are together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from xmed._core.compiled import FEWEST_TO_COMPILE_FOR, compiled_in_place
from xmed._core.splitmix import random_words
from xmed._study.arithmetic.blocks import SAMPLED_READINGS, inverse

MOST_LEVERAGE = 0.8
_IN_CACHE = 2**15  # records


def record_type(n_outcomes: int, with_units: bool = False) -> np.dtype:
    """A reading, with all that a job needs to know of its subject.

    `weight` is the reading's share of its subject's, and `subject` the subject's number. With
    clusters or covariates, `unit` numbers what is resampled whole, and `leverage` is what those add
    to the subject's pull on its own fitted values.
    """
    fields: list[Any] = [("time", "f8"), ("value", "f8", (n_outcomes,)), ("weight", "f8")]
    fields += [("subject", "i4"), ("group", "i4")]
    return np.dtype(fields + [("unit", "i8"), ("leverage", "f8")] * with_units)


def units_in(records: np.ndarray) -> np.ndarray:
    """Each record's number for resampling: its cluster's, or else its subject's."""
    return records["unit" if "unit" in (records.dtype.names or ()) else "subject"].astype(np.int64)


def inflation_in(records: np.ndarray) -> np.ndarray:
    """What makes each record's residuals as large as its errors, for its `leverage`."""
    if "leverage" not in (records.dtype.names or ()):
        return np.ones(len(records))
    return 1 / np.sqrt(1 - records["leverage"].clip(0, MOST_LEVERAGE))


def subject_bounds(records: np.ndarray) -> np.ndarray:
    """Where each subject's records start, and where the last one's end."""
    subjects = records["subject"]
    return np.concatenate([[0], np.flatnonzero(subjects[1:] != subjects[:-1]) + 1, [len(records)]])


def runs_of_subjects(records: np.ndarray) -> list[np.ndarray]:
    """Whole subjects' records, about as many as stay in the processor's cache."""
    bounds = subject_bounds(records)
    cuts = bounds[np.searchsorted(bounds, np.arange(_IN_CACHE, len(records), _IN_CACHE))]
    return [run for run in np.split(records, cuts) if len(run)]


def column(records: np.ndarray, name: str) -> np.ndarray:
    """A field as a new contiguous array, so that each loop is compiled for one layout."""
    return records[name].copy()


def first_values(records: np.ndarray) -> np.ndarray:
    return records["value"][:, 0].copy()


def sorted_within_subjects(records: np.ndarray) -> np.ndarray:
    """Each subject's records by value and then time, whatever order the rows came in."""
    bounds, values, times = subject_bounds(records), first_values(records), column(records, "time")
    return reordered(records, order_within(bounds, values, times))


def reordered(records: np.ndarray, order: np.ndarray) -> np.ndarray:
    """`records[order]`, which NumPy would copy with a function call for each record."""
    return records.take(order)


def order_within(bounds: np.ndarray, major: np.ndarray, minor: np.ndarray) -> np.ndarray:
    """The order that sorts each run between `bounds` by `major` and then `minor`."""
    if len(major) < FEWEST_TO_COMPILE_FOR:
        return np.lexsort((minor, major, np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))))
    longest_by_insertion = 256
    order = np.empty(len(major), np.int64)
    _insertion_order(bounds, major, minor, longest_by_insertion, order)
    for run in np.flatnonzero(np.diff(bounds) > longest_by_insertion):
        start, stop = bounds[run : run + 2]
        order[start:stop] = start + np.lexsort((minor[start:stop], major[start:stop]))
    return order


@compiled_in_place
def _insertion_order(
    bounds: np.ndarray, major: np.ndarray, minor: np.ndarray, longest: int, order: np.ndarray
) -> None:
    for run in range(len(bounds) - 1):
        start, stop = bounds[run], bounds[run + 1]
        if stop - start > longest:
            continue
        for new in range(start, stop):
            slot = new
            while slot > start:
                old = order[slot - 1]
                if major[old] < major[new] or (
                    major[old] == major[new] and minor[old] <= minor[new]
                ):
                    break
                order[slot] = old
                slot -= 1
            order[slot] = new


# --- The readings of a few thousand subjects, from which defaults are chosen.


@dataclass(frozen=True)
class Sample:
    times: np.ndarray
    values: np.ndarray  # [reading, outcome]
    subjects: np.ndarray
    groups: np.ndarray
    share: float = 1.0  # of all subjects

    @classmethod
    def of(cls, records: np.ndarray, n_sampled: int) -> Sample:
        """Of some of `n_sampled` subjects, with evenly picked readings of those that have many."""
        most = max(SAMPLED_READINGS // n_sampled, 32)
        times, subjects = records["time"], records["subject"]
        counts = (sizes := np.diff(subject_bounds(records))).repeat(sizes)
        kept = np.ones(len(records), bool)
        if counts.max(initial=0) > most:
            starts = np.searchsorted(np.sort(subjects), subjects)
            place = inverse(np.lexsort((times, subjects))) - starts
            from_end = np.minimum(place, counts - 1 - place)
            kept = (place % -(-counts // most) == 0) | (from_end < 3)
        return cls(times[kept], records["value"][kept], subjects[kept], records["group"][kept])

    @classmethod
    def joined(cls, parts: Sequence[Sample], share: float) -> Sample:
        columns = ((part.times, part.values, part.subjects, part.groups) for part in parts)
        times, values, subjects, groups = map(np.concatenate, zip(*columns, strict=True))
        return cls(times, values, subjects, groups, share)

    def thinned(self, most: int) -> Sample:
        """About so many subjects at most, picked by their numbers alone."""
        if (size := np.count_nonzero(np.diff(self.subjects)) + 1) <= most:
            return self
        words = random_words(np.ones(1, np.uint64), self.subjects.astype(np.uint64))
        kept = words / 2.0**64 * size < most
        columns = self.times[kept], self.values[kept], self.subjects[kept], self.groups[kept]
        return Sample(*columns, self.share * most / size)

    @cached_property
    def weights(self) -> np.ndarray:
        """[reading]: every sampled subject's add up to one, so that weights move no default."""
        _, subject, counts = np.unique(self.subjects, return_inverse=True, return_counts=True)
        return 1 / counts[subject]
