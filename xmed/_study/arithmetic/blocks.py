"""Some whole subjects' readings, with their roles and weights."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import pairwise

import numpy as np

from xmed._core import buffers
from xmed._core.compiled import compiled_in_place
from xmed._core.splitmix import random_words


def subject_cuts(
    counts: np.ndarray, most_readings: int, most_subjects: int | None = None
) -> tuple[list[int], list[int]]:
    """Where to cut between subjects, as positions among subjects and among readings."""
    ends = counts.cumsum(dtype=np.int64)
    if len(ends) and ends[-1] <= most_readings and len(ends) <= (most_subjects or len(ends)):
        return [0, len(ends)], [0, int(ends[-1])]
    if len(ends):  # equal parts, with room for the subject that crosses each cut
        parts = max(1, -(-int(ends[-1]) // most_readings))
        room = min(int(counts.max()), most_readings // 16)
        most_readings = min(most_readings, -(-int(ends[-1]) // parts)) + room
    subjects, readings = [0], [0]
    while subjects[-1] < len(ends):
        stop = int(np.searchsorted(ends, readings[-1] + most_readings, side="right"))
        stop = max(min(stop, subjects[-1] + (most_subjects or stop)), subjects[-1] + 1)
        subjects.append(stop)
        readings.append(int(ends[stop - 1]))
    return subjects, readings


def joined(parts: list[np.ndarray]) -> np.ndarray:
    """`np.concatenate(parts)` as raw bytes, since NumPy joins records field by field."""
    return np.concatenate([part.view(np.uint8) for part in parts]).view(parts[0].dtype)


def reading_weights(weight: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """[reading], from [subject]: each subject's weight, shared evenly among its readings."""
    return (weight / counts).repeat(counts)


def weight_powers(weight: np.ndarray, group: np.ndarray, n_groups: int) -> np.ndarray:
    """[power from 0 to 4, group]: the sums of the weights' powers."""
    square = weight * weight
    powers = np.ones(len(weight)), weight, square, square * weight, square * square
    return np.array([np.bincount(group, each, n_groups) for each in powers])


def effective_sizes(powers: np.ndarray) -> np.ndarray:
    """Kish's: the number of equal weights that would give a mean as precise."""
    return powers[1] ** 2 / np.maximum(powers[2], 1e-300)


def variance_sizes(powers: np.ndarray) -> np.ndarray:
    """The number of equal weights that would give that mean's variance as precisely."""
    return powers[2] ** 2 / np.maximum(powers[4], 1e-300)


def inverse(order: np.ndarray) -> np.ndarray:
    positions = np.empty_like(order)
    positions[order] = np.arange(len(order))
    return positions


SAMPLED_SUBJECTS = 5000
SAMPLED_READINGS = 200_000


def weighted_quantiles(numbers: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    # A little less, so that rounding cannot decide between two numbers that split the weight.
    return np.quantile(numbers, levels * (1 - 1e-9), weights=weights, method="inverted_cdf")


def sampled(rows: np.ndarray) -> np.ndarray:
    """One from each run of neighbours, so that no pattern in the ids is followed."""
    return rows if len(rows) <= SAMPLED_SUBJECTS else rows[sampled_places(len(rows))]


def sampled_places(n: int) -> np.ndarray:
    edges = np.linspace(0, n, min(n, SAMPLED_SUBJECTS) + 1).astype(np.uint64)
    offsets = random_words(np.zeros(1, np.uint64), edges[:-1]) % np.diff(edges)
    return (edges[:-1] + offsets).astype(np.int64)


LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])


_OF_READINGS = ("times", "values", "exposure", "changing", "offset")
_OF_SUBJECTS = ("fixed", "cluster", "rank", "weight")


@dataclass(frozen=True)
class Block:
    """One subject's readings follow another's. Every subject has at least one."""

    counts: np.ndarray  # [subject]
    times: np.ndarray
    values: np.ndarray
    exposure: np.ndarray  # [reading]: an amount, or the group's place among the labels
    changing: np.ndarray  # [reading, covariate]
    offset: np.ndarray  # [reading, one column of times at risk or none]
    fixed: np.ndarray  # [subject, covariate]
    cluster: np.ndarray  # [subject]: its code, or without clusters the same as `rank`
    rank: np.ndarray  # [subject]: among the sorted ids
    weight: np.ndarray  # [subject]

    @classmethod
    def joined(cls, parts: list[Block]) -> Block:
        return cls(
            *(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(cls))
        )

    @cached_property
    def bounds(self) -> np.ndarray:
        return np.append(0, np.cumsum(self.counts))

    @cached_property
    def owner(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @cached_property
    def weights(self) -> np.ndarray:
        """[reading]: each subject's add up to its weight."""
        return reading_weights(self.weight, self.counts)

    @property
    def at_risk(self) -> np.ndarray:
        return self.offset.prod(axis=1)

    @cached_property
    def is_weighted(self) -> bool:
        return bool((self.weight != 1).any())

    @cached_property
    def root_weights(self) -> np.ndarray:
        """[reading]: the root of its subject's weight."""
        return np.sqrt(self.weight).repeat(self.counts)

    @cached_property
    def follows(self) -> np.ndarray:
        """Whether each reading has the same subject as the one before."""
        follows = np.ones(len(self.times), bool)
        follows[self.bounds[:-1]] = False
        return follows

    @property
    def has_ties(self) -> bool:
        """Whether a subject has two readings at one time, whose order is then by their values."""
        return bool((self.follows[1:] & (self.times[1:] == self.times[:-1])).any())

    def changes(self, column: np.ndarray) -> np.ndarray:
        """Whether each reading differs in `column` from its subject's one before."""
        return self.follows & (column != np.roll(column, 1))

    def subject_means(self, columns: np.ndarray) -> np.ndarray:
        """[reading, column]: the mean over the reading's subject."""
        shares = np.repeat(1 / self.counts, self.counts)
        means = products(self.bounds, shares[:, None], columns)[:, 0]
        return np.repeat(means, self.counts, axis=0)

    def in_time_order(self) -> Block:
        if not (self.follows[1:] & (self.times[1:] < self.times[:-1])).any():
            return self
        return self._taken(self.counts, np.lexsort((self.times, self.owner)), slice(None))

    def in_standard_order(self) -> Block:
        """An order that depends on nothing but the ids and the readings themselves."""
        if not self.has_ties and (self.rank[1:] > self.rank[:-1]).all():
            return self
        subjects, rows = np.argsort(self.rank), np.argsort(self.rank[self.owner], kind="stable")
        if self.has_ties:
            keys = (
                *self.offset.T,
                *self.changing.T,
                self.exposure,
                self.values,
                self.times,
                self.rank[self.owner],
            )
            rows = np.lexsort(keys)
        return self._taken(self.counts[subjects], rows, subjects)

    def by_cluster(self) -> Block:
        subjects = np.argsort(self.cluster, kind="stable")
        counts = self.counts[subjects]
        moves = np.repeat(self.bounds[subjects] - (np.cumsum(counts) - counts), counts)
        return self._taken(counts, np.arange(len(moves)) + moves, subjects)

    def where(self, kept: np.ndarray) -> Block:
        """Only the readings that are `kept`, and the subjects who have any."""
        if kept.all():
            return self
        counts = np.bincount(self.owner[kept], minlength=len(self.counts))
        return self._taken(counts[counts > 0], kept, counts > 0)

    def of_subjects(self, kept: np.ndarray) -> Block:
        return self._taken(self.counts[kept], np.repeat(kept, self.counts), kept)

    def between(self, start: float, stop: float) -> Block:
        return self.where((self.times >= start) & (self.times <= stop))

    def thinned(self, most: int) -> Block:
        """About `most` readings a subject at most, in pairs so that short lags are still seen."""
        if self.counts.max(initial=0) <= most:
            return self
        pair = (np.arange(len(self.times)) - self.bounds[self.owner]) // 2
        # Subjects start at different pairs, or a whole wave of a survey would go unseen.
        return self.where((pair + self.rank[self.owner]) % -(-self.counts // most)[self.owner] == 0)

    def tiles(self, size: int) -> Iterator[Block]:
        """Runs of whole subjects with about `size` readings."""
        cuts = np.searchsorted(self.bounds, np.arange(0, len(self.times), size))
        for start, stop in pairwise(np.unique(np.append(cuts, len(self.counts)))):
            rows = slice(self.bounds[start], self.bounds[stop])
            yield self._taken(self.counts[start:stop], rows, slice(start, stop))

    def _taken(
        self, counts: np.ndarray, rows: np.ndarray | slice, subjects: np.ndarray | slice
    ) -> Block:
        of_readings = (getattr(self, name)[rows] for name in _OF_READINGS)
        of_subjects = (getattr(self, name)[subjects] for name in _OF_SUBJECTS)
        return Block(counts, *of_readings, *of_subjects)


def products(bounds: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """[subject, left's column, right's column]: sums of products over each subject's rows."""
    out = buffers.zeros(len(bounds) - 1, left.shape[1], right.shape[1])
    _add_products(bounds, np.ascontiguousarray(left), np.ascontiguousarray(right), out)
    return out


@compiled_in_place
def _add_products(bounds: np.ndarray, left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """Add `left.T @ right` of each subject's rows to `out[subject]`."""
    for i in range(len(bounds) - 1):
        for j in range(bounds[i], bounds[i + 1]):
            row = right[j]
            for a in range(left.shape[1]):
                own, factor = out[i, a], left[j, a]
                for c in range(len(row)):
                    own[c] += factor * row[c]
