"""Ranks of values within periods, and the smooth terms made of them.

A sample of subjects gives cut points. A reading's *cell* is its bin of value in its period: at a
cut or between two. Its centile is the mid-rank of that cell, exact where every value is a cut.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xmed._core import buffers
from xmed._core.jit import compiled_any_order, compiled_in_place
from xmed._core.sorting import sort_in_runs
from xmed._score.arithmetic.bins import bins_in_runs

VALUE_TERMS = 4

_MOST_CUTS = 8192  # over all periods
_LEAST_VARIANCE = 1e-18  # of a value term; less is only rounding
# The leading coefficients of Legendre's polynomials, scaled to a variance of 1.
_LEADING = np.array([1, 3 / 2, 5 / 2, 35 / 8]) * np.sqrt([3, 5, 7, 9])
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
    def of(
        cls,
        values: np.ndarray,
        rows: np.ndarray,
        bounds: np.ndarray,
        weights: np.ndarray,
        most: int = _MOST_CUTS,
    ) -> tuple[ValueCuts, np.ndarray, np.ndarray]:
        """From a sample. Also gives its readings' cells, and each cell's sum of their `weights`.

        Each period's `rows` are between its `bounds`. Its cuts are all its distinct values, or its
        share of `most`, evenly spaced in rank.
        """
        n_cuts, n_periods = min(len(values), most), len(bounds) - 1
        cuts, starts = np.empty(n_cuts + 1), np.zeros(len(bounds), np.int64)
        cells, mass = np.empty(len(values), np.uint16), buffers.empty(2 * n_cuts + n_periods)
        ordered = sort_in_runs(values, bounds, rows)
        _cut(*ordered, bounds, weights, most // n_periods, cuts, starts, cells, mass)
        return cls(cuts[: starts[-1]], starts), cells, mass[: 2 * starts[-1] + n_periods]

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
        terms = buffers.empty(len(mass), VALUE_TERMS)
        edges = self.first_cells
        _fill_terms(mass, edges, buffers.empty(VALUE_TERMS + 2, len(mass)), terms)
        return terms


def value_cuts(values: np.ndarray, most: int) -> np.ndarray:
    """All the distinct values, or at most `most` that are evenly spaced in rank."""
    return ValueCuts.of(
        values, np.arange(len(values)), np.array([0, len(values)]), np.ones(len(values)), most
    )[0].cuts


@compiled_in_place
def _cut(
    ordered: np.ndarray,
    order: np.ndarray,
    bounds: np.ndarray,
    weights: np.ndarray,
    most: int,
    cuts: np.ndarray,
    starts: np.ndarray,
    cells: np.ndarray,
    mass: np.ndarray,
) -> None:
    for cell in range(len(mass)):
        mass[cell] = 0.0
    for period in range(len(bounds) - 1):
        run = slice(bounds[period], bounds[period + 1])
        own, rows = ordered[run], order[run]
        n, n_distinct, end = len(own), 1, starts[period]
        for k in range(1, n):
            n_distinct += own[k] != own[k - 1]
        n_picks = n if n_distinct <= most else most // 2 * 2
        for pick in range(n_picks):
            k = pick
            if n_distinct > most:  # alike from both ends
                k = (2 * min(pick, n_picks - 1 - pick) + 1) * n // (2 * most)
                k = k if 2 * pick < n_picks else n - 1 - k
            cuts[end] = own[k]
            end += pick == 0 or own[k] != cuts[end - 1]
        starts[period + 1], above = end, starts[period]
        for k in range(n):
            while above < end and cuts[above] < own[k]:
                above += 1
            cell = 2 * above + (above < end and cuts[above] == own[k]) + period
            cells[rows[k]] = cell
            mass[cell] += weights[rows[k]]


@compiled_any_order
def _fill_terms(
    mass: np.ndarray, edges: np.ndarray, workspace: np.ndarray, terms: np.ndarray
) -> None:
    """Polynomials that are orthogonal under each period's `mass`, by Stieltjes' recurrence."""
    for period in range(len(edges) - 1):
        own = mass[edges[period] : edges[period + 1]]
        n, centile, polynomials = len(own), workspace[0], workspace[1:]
        total, moment = 0.0, 0.0
        for k in range(n):
            centile[k] = total + own[k] / 2
            total += own[k]
        for k in range(n):
            centile[k], polynomials[0, k] = centile[k] * (2 / total) - 1, 1.0
            moment += own[k] * centile[k]
        square, ratio = total, 0.0
        for degree in range(1, VALUE_TERMS + 1):
            before, last = polynomials[max(degree - 2, 0)], polynomials[degree - 1]
            new, centre, last_square = polynomials[degree], moment / square, square
            square, moment = 0.0, 0.0
            for k in range(n):
                new[k] = (centile[k] - centre) * last[k] - ratio * before[k]
                square += own[k] * new[k] * new[k]
                moment += own[k] * new[k] * new[k] * centile[k]
            ratio = square / last_square
            if _LEADING[degree - 1] ** 2 * square <= _LEAST_VARIANCE * total:
                square, ratio = total, 0.0
                for k in range(n):
                    new[k] = 0.0
        out = terms[edges[period] :]
        for k in range(n):
            for degree in range(VALUE_TERMS):
                out[k, degree] = _LEADING[degree] * polynomials[degree + 1, k]


@compiled_in_place
def within_correlation(terms: np.ndarray, cells: np.ndarray, visits: np.ndarray) -> float:
    """How alike one subject's centred ranks are, from 0 to nearly 1.

    `cells` is [reading], one subject's after another's, and `visits` [subject] counts them.
    """
    within, expected, start = 0.0, 0.0, 0
    for count in visits:
        mean, square, weight = 0.0, 0.0, 1 / count
        for cell in cells[start : start + count]:
            mean += weight * terms[cell, 0]
            square += weight * terms[cell, 0] * terms[cell, 0]
        within += square - mean * mean
        expected += square * (1 - weight)
        start += count
    return min(max(1 - within / expected, 0.0), _MOST_CORRELATION) if expected >= 1e-12 else 0.0
