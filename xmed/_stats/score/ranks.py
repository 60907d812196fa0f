"""Ranks of values within periods, and the smooth terms made of them.

A sample of subjects gives cut points. A reading's *cell* is its bin of value in its period: at a
cut or between two. Its centile is the mid-rank of that cell, exact where every value is a cut.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from xmed._stats.score.bins import bins_in_runs, orthogonalise

VALUE_TERMS = 4

_MOST_CUTS = 8192  # over all periods
_MOST_CORRELATION = 0.95
_MOST_READINGS = 20  # that one subject counts for in the ranks
_SHARE_AT_A_BOUND = 0.02  # of the readings, for the least or the greatest value to be a bound
_FEWEST_STEPS = 5  # between tied neighbours, to show that values were rounded


def rank_weights(visits: np.ndarray) -> np.ndarray:
    """[reading], from [subject]: so that a closely monitored subject does not set the centiles."""
    return np.minimum(1, _MOST_READINGS / visits).repeat(visits)


@dataclass(frozen=True)
class Support:
    """Which values an outcome takes, as far as its ties show."""

    n_values: int
    step: float  # that they were rounded to, or 0
    origin: float  # one of the rounded values
    floor: float  # a least value that many share, as at a limit of detection; else -inf
    ceiling: float

    @classmethod
    def of(cls, sample: np.ndarray) -> Support:
        values, counts = np.unique(sample, return_counts=True)
        tied = np.flatnonzero((counts[:-1] > 1) & (counts[1:] > 1))
        rounded = len(tied) >= max(min(_FEWEST_STEPS, len(values) - 2), 1)
        step = (values[tied + 1] - values[tied]).min() if rounded else 0.0
        bounded = counts[[0, -1]] >= max(_SHARE_AT_A_BOUND * len(sample), 2)
        floor, ceiling = np.where(bounded, values[[0, -1]], [-np.inf, np.inf])
        return cls(len(values), step, values[tied[0] if rounded else 0], floor, ceiling)

    def is_free(self, values: np.ndarray) -> np.ndarray:
        return (self.floor < values) & (values < self.ceiling)

    def nearest(self, numbers: np.ndarray) -> np.ndarray:
        """The nearest values that the outcome could have had."""
        if self.step:
            numbers = self.origin + self.step * np.rint((numbers - self.origin) / self.step)
        near = self.step / 2  # so that rounding cannot part a value from its bound
        numbers = np.where(numbers < self.floor + near, self.floor, numbers)
        return np.where(numbers > self.ceiling - near, self.ceiling, numbers)


@dataclass(frozen=True)
class ValueCuts:
    cuts: np.ndarray  # one period's after another's
    starts: np.ndarray  # [period + 1]: positions in `cuts`

    @classmethod
    def of(cls, period: np.ndarray, values: np.ndarray) -> ValueCuts:
        """From a sample of readings, with some in every period."""
        ends = np.bincount(period).cumsum()
        by_period = np.split(values[period.argsort(kind="stable")], ends[:-1])
        parts = [value_cuts(part, _MOST_CUTS // len(by_period)) for part in by_period]
        return cls(np.concatenate(parts), np.cumsum([0, *map(len, parts)]))

    @property
    def first_cells(self) -> np.ndarray:
        """[period + 1]; the last is the number of cells."""
        return 2 * self.starts + np.arange(len(self.starts))

    def cells(self, period: np.ndarray, values: np.ndarray) -> np.ndarray:
        return (bins_in_runs(self.cuts, self.starts, period, values) + period).astype(np.uint16)

    def terms(self, mass: np.ndarray) -> np.ndarray:
        """[cell, value term]: Legendre terms of the centile, from each cell's `rank_weights`.

        An outcome with k values has k - 1 terms, and the rest are zero.
        """
        below, edges = np.append(0, np.cumsum(mass)), self.first_cells
        start, stop = (np.repeat(below[ends], np.diff(edges)) for ends in (edges[:-1], edges[1:]))
        centile = (below[:-1] + mass / 2 - start) / (stop - start)
        phi = legendre.legvander(2 * centile - 1, VALUE_TERMS)
        phi = np.ascontiguousarray(phi * np.sqrt(2 * np.arange(VALUE_TERMS + 1) + 1))
        orthogonalise(phi, mass.astype(float), edges, 1e-18)
        return np.ascontiguousarray(phi[:, 1:])


def value_cuts(values: np.ndarray, most: int) -> np.ndarray:
    """All the distinct values, or at most `most` that are evenly spaced in rank."""
    ordered = np.sort(values)
    distinct = ordered[np.append(True, ordered[1:] != ordered[:-1])]
    if len(distinct) <= most:
        return distinct
    lower = (2 * np.arange(most // 2) + 1) * len(ordered) // (2 * most)
    return np.unique(ordered[np.append(lower, -1 - lower)])  # alike from both ends


def within_correlation(ranks: np.ndarray, visits: np.ndarray) -> float:
    """How alike one subject's centred ranks are, from 0 to nearly 1.

    `ranks` is [reading], one subject's after another's, and `visits` [subject] counts them.
    """
    starts = np.cumsum(visits) - visits
    means, squares = (np.add.reduceat(each, starts) / visits for each in (ranks, ranks**2))
    expected = squares @ (1 - 1 / visits)
    if expected < 1e-12:
        return 0.0
    return float(np.clip(1 - (squares - means**2).sum() / expected, 0, _MOST_CORRELATION))
