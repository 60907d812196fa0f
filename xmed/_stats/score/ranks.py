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
        """[cell, value term]: Legendre terms of the centile, from the readings in each cell.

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
