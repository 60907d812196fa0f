"""The readings of a few thousand subjects, from which defaults are chosen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xmed._core.splitmix import random_words
from xmed._study.arithmetic.records import reading_weights
from xmed._study.arithmetic.strata import inverse

SAMPLED_SUBJECTS = 5000
SAMPLED_READINGS = 200_000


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
        times, subjects, counts = records["time"], records["subject"], records["count"]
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

    @cached_property
    def weights(self) -> np.ndarray:
        _, subject, counts = np.unique(self.subjects, return_inverse=True, return_counts=True)
        return reading_weights(counts)[subject]


def weighted_quantiles(numbers: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    # A little less, so that rounding cannot decide between two numbers that split the weight.
    return np.quantile(numbers, levels * (1 - 1e-9), weights=weights, method="inverted_cdf")


def sampled(rows: np.ndarray) -> np.ndarray:
    """One from each run of neighbours, so that no pattern in the ids is followed."""
    if len(rows) <= SAMPLED_SUBJECTS:
        return rows
    edges = np.linspace(0, len(rows), SAMPLED_SUBJECTS + 1).astype(np.uint64)
    return rows[edges[:-1] + random_words(np.zeros(1, np.uint64), edges[:-1]) % np.diff(edges)]


LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
