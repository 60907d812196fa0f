"""Ranks of values within periods, and the smooth terms made of them.

A sample of subjects gives cut points. A reading's *cell* is its bin of value in its period: at a
cut or between two. Its centile is the mid-rank of that cell, exact where every value is a cut.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import chdtrc

from xmed._core import buffers
from xmed._core.compiled import compiled_any_order, compiled_in_place
from xmed._core.sorting import sort_in_runs
from xmed._core.splitmix import random_words
from xmed._score.arithmetic.periods import TimeTerms
from xmed._study.arithmetic.bins import bins_in_runs

VALUE_TERMS = 4

MOST_CUTS = 8192  # over all periods
_LEAST_VARIANCE = 1e-18  # of a value term; less is only rounding
# The leading coefficients of Legendre's polynomials, scaled to a variance of 1.
_LEADING = np.array([1, 3 / 2, 5 / 2, 35 / 8]) * np.sqrt([3, 5, 7, 9])
_MOST_CORRELATION = 0.95
_MOST_READINGS = 20  # that one subject counts for in the ranks
_SHARE_AT_A_BOUND = 0.02  # of the readings, for the least or the greatest value to be a bound
_FEWEST_STEPS = 5  # between tied neighbours, to show that values were rounded


def rank_weights(visits: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """[reading], from [subject]: so that a closely monitored subject does not set the centiles."""
    return (weight * np.minimum(1, _MOST_READINGS / visits)).repeat(visits)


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
        most: int = MOST_CUTS,
    ) -> tuple[ValueCuts, np.ndarray, np.ndarray]:
        """From a sample. Also gives its readings' cells, and each cell's sum of their `weights`.

        Each period's `rows` are between its `bounds`. Its cuts are all its distinct values, or its
        share of `most`, evenly spaced in rank.
        """
        n_cuts, n_periods = min(len(values), most), len(bounds) - 1
        cuts, starts = np.empty(n_cuts + 1), np.zeros(len(bounds), np.int64)
        cells, mass = np.empty(len(values), np.uint16), buffers.empty(2 * n_cuts + n_periods)
        ordered = sort_in_runs(values, bounds, rows)
        cut_into_cells(*ordered, bounds, weights, most // n_periods, cuts, starts, cells, mass)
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
        fill_terms(mass, edges, buffers.empty(VALUE_TERMS + 2, len(mass)), terms)
        return terms


def value_cuts(values: np.ndarray, most: int) -> np.ndarray:
    """All the distinct values, or at most `most` that are evenly spaced in rank."""
    return ValueCuts.of(
        values, np.arange(len(values)), np.array([0, len(values)]), np.ones(len(values)), most
    )[0].cuts


@compiled_in_place
def cut_into_cells(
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
def fill_terms(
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


# --- A smooth trend that all groups share, which is taken out before ranking where it is steep.
#
# Values are ranked within periods. A trend that moves them much within one adds to their spread,
# which shrinks the effect, and it turns a difference in visit times into one in ranks.

STEEP = 1e-6  # a p-value, so that only a trend beyond doubt changes the values
SLOPED = 0.01  # which is enough to split periods
MOST_GRADES = 11  # a scale with no more values, such as 0 to 10, is ranked as it is
_MOST_PIECES = 20
_READINGS_IN_PIECE = 20  # at least, of a finer spline
_ROBUST_STEPS = 3
_RESIDUAL_LIMIT = 4.5  # times the median size of a residual: 3 SDs of normal ones
_RIDGE = 1e-8
_TINY, _LARGEST_FLOAT = 1e-300, np.finfo(np.float64).max
LARGEST = 1e280  # values are held to this where they are added up or multiplied


def slope_variances(
    time: TimeTerms, slots: np.ndarray, weights: np.ndarray, visits: np.ndarray
) -> np.ndarray:
    """[period]: what these subjects add to the variance of the ranks' slope, if there is no trend.

    It is the larger of two: with independent readings, and with all of a subject's alike.
    """
    independent, alike, workspace = np.zeros((3, int(time.period[-1]) + 1))
    if time.line[:, 1].any():
        _add_squares(time.period, time.line, slots, weights, visits, independent, alike, workspace)
    return np.maximum(independent, alike)


@compiled_in_place
def _add_squares(
    period: np.ndarray,
    line: np.ndarray,
    slots: np.ndarray,
    weights: np.ndarray,
    visits: np.ndarray,
    of_readings: np.ndarray,
    of_subjects: np.ndarray,
    own: np.ndarray,
) -> None:
    """[period]: of the shares in its slope. `own` is a workspace of zeros, for one subject's."""
    start = 0
    for count in visits:
        for j in range(start, start + count):
            at, share = period[slots[j]], weights[j] * line[slots[j], 1]
            of_readings[at] += share * share
            own[at] += share
        for j in range(start, start + count):
            at = period[slots[j]]
            of_subjects[at] += own[at] * own[at]
            own[at] = 0.0
        start += count


def trend_pvalue(slopes: np.ndarray, variances: np.ndarray) -> float:
    """Of the first value term's `slopes` [period] on time."""
    sloped = variances > 0
    if not sloped.any():
        return 1.0
    return chdtrc(sloped.sum(), (slopes[sloped] ** 2 / variances[sloped]).sum())


@dataclass(frozen=True)
class Trend:
    scale: Literal["plain", "log"]
    spline: Callable[[np.ndarray], np.ndarray]  # of time, within `span`
    span: tuple[float, float]
    centres: np.ndarray  # [period]: the spline's mean there
    support: Support

    @classmethod
    def of(
        cls,
        times: np.ndarray,
        values: np.ndarray,
        weights: np.ndarray,
        period: np.ndarray,
        support: Support,
        finer: bool = False,
    ) -> Trend:
        """From a sample's readings, on the scale under which they are likelier."""
        from scipy.interpolate import BSpline

        free, n_periods = support.is_free(values), int(period.max()) + 1
        times, values, weights, period = times[free], values[free], weights[free], period[free]
        values = values.clip(-LARGEST, LARGEST)
        pieces = min(max(n_periods // 2, 3), _MOST_PIECES)
        if finer:
            pieces = max(min(5 * pieces, int(weights.sum()) // _READINGS_IN_PIECE), pieces)
        knots = _knots(times, weights, pieces)
        basis = BSpline.design_matrix(times, knots, 3).toarray()
        gram, steps = (basis.T * weights) @ basis, np.diff(np.eye(basis.shape[1]), axis=0)
        smoother = (
            np.linalg.inv(gram + _RIDGE * weights.sum() * steps.T @ steps) @ basis.T * weights
        )

        scale: Literal["plain", "log"] = "plain"
        coefficients, spread = _robust_fit(basis, smoother, values, weights, period)
        if values.min() > 0:
            logs = np.log(values)
            of_logs, log_spread = _robust_fit(basis, smoother, logs, weights, period)
            # Times the geometric mean, a spread of logarithms compares with one of values.
            if log_spread * np.exp(np.average(basis @ of_logs, weights=weights)) < spread:
                scale, coefficients = "log", of_logs
        totals = np.bincount(period, weights * (basis @ coefficients), n_periods)
        centres = totals / np.bincount(period, weights, n_periods).clip(min=_TINY)
        return cls(scale, BSpline(knots, coefficients, 3), (knots[0], knots[-1]), centres, support)

    def removed(self, times: np.ndarray, period: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each value as it would be at the trend's mean level in its period."""
        offset = self.spline(times.clip(*self.span)) - self.centres[period]
        with np.errstate(over="ignore"):  # a value near the largest float stays the largest
            moved = values * np.exp(-offset) if self.scale == "log" else values - offset
            moved = self.support.nearest(moved).clip(-_LARGEST_FLOAT, _LARGEST_FLOAT)
        return np.where(self.support.is_free(values), moved, values)


def _knots(times: np.ndarray, weights: np.ndarray, pieces: int) -> np.ndarray:
    """Of a cubic spline: at readings, spaced halfway between evenly in time and evenly in rank."""
    distinct, which = np.unique(times, return_inverse=True)
    mass = np.bincount(which, weights)
    length = np.append(0, np.sqrt(np.diff(distinct) * (mass[1:] + mass[:-1])).cumsum())
    inner = distinct[np.searchsorted(length, (np.arange(1, pieces) - 1e-6) / pieces * length[-1])]
    ends = distinct[0], max(distinct[-1], np.nextafter(distinct[0], np.inf))
    return np.pad(np.unique(np.append(inner, ends)), 3, "edge")


def _robust_fit(
    basis: np.ndarray,
    smoother: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    period: np.ndarray,
) -> tuple[np.ndarray, float]:
    """The spline's coefficients by Huber's method, and the mean size of its residuals.

    Wild values are first held to fences around the middle 80% of their period's.
    """
    fenced = values.copy()
    for rows in np.split(period.argsort(kind="stable"), np.bincount(period).cumsum()[:-1]):
        if len(rows):
            low, high = np.sort(values[rows])[[len(rows) // 10, -1 - len(rows) // 10]]
            fenced[rows] = values[rows].clip(low - 2 * (high - low), high + 2 * (high - low))
    coefficients = smoother @ fenced
    for _ in range(_ROBUST_STEPS):
        residuals = values - basis @ coefficients
        limit = _RESIDUAL_LIMIT * np.median(np.abs(residuals))
        coefficients = coefficients + smoother @ residuals.clip(-limit, limit)
    return coefficients, np.average(np.abs(fenced - basis @ coefficients), weights=weights)


# --- Shifting the groups into line, to see what differs beyond a shift.
#
# On the centile scale a plain shift also bends the course and the shape. Once the shift is taken
# out of the values, the groups are alike if it was all that set them apart.

_APART = 0.45  # a gap in mean centile past which it says little of the size of a shift


@dataclass(frozen=True)
class Shift:
    log: bool  # whether it is a shift of the logarithm
    amounts: np.ndarray  # [group, time term]
    cosines: np.ndarray  # [slot, time term]

    def removed(self, group: np.ndarray, slots: np.ndarray, values: np.ndarray) -> np.ndarray:
        """All are [reading]."""
        offset = (self.amounts @ self.cosines.T)[group, slots]
        return values * np.exp(-offset.clip(-50, 50)) if self.log else values - offset


def dither(subject: np.ndarray, times: np.ndarray) -> np.ndarray:
    """[reading]: noise from -1/2 to 1/2 that depends only on a subject's number and the time.

    Rounded values that are spread over their step can be shifted by a part of it.
    """
    key = random_words(np.zeros(1, np.uint64), (times + 0.0).view(np.uint64))
    return random_words(key, subject.astype(np.uint64)) / 2.0**64 - 0.5


def first_guess(
    values: np.ndarray, group: np.ndarray, period: np.ndarray, centiles: np.ndarray
) -> tuple[np.ndarray, float]:
    """[group]: shifts that would give the groups their mean `centiles`; and the values' spread.

    The others are [reading], in order of group and then of time, so that neighbours are alike.
    """
    gaps, ahead = np.abs(np.diff(values)), centiles - centiles[0]
    if not gaps.any():
        return np.zeros(len(ahead)), 1.0
    guess = np.sign(ahead) * np.quantile(gaps, (2 * np.abs(ahead)).clip(max=1))
    for apart in np.flatnonzero(np.abs(ahead) > _APART):
        shared = np.intersect1d(period[group == apart], period[group == 0])
        medians = [
            np.median(values[own & (group == apart)]) - np.median(values[own & (group == 0)])
            for own in period == shared[:, None]
        ]
        guess[apart] = np.median(medians) if medians else guess[apart]
    return guess, np.median(gaps[gaps > 0])


# --- What is done to an outcome's values before they are ranked.


class RankedReadings(NamedTuple):
    """Each is [reading]."""

    times: np.ndarray
    slots: np.ndarray
    values: np.ndarray
    subject: np.ndarray  # its place among the cohort's sorted ids
    group: np.ndarray


@dataclass(frozen=True)
class Ranking:
    period: np.ndarray  # [slot]
    support: Support
    trend: Trend | None = None
    shift: Shift | None = None

    def values(self, readings: RankedReadings) -> np.ndarray:
        if self.shift:
            return self.shift.removed(readings.group, readings.slots, self.spread_out(readings))
        return self._detrended(readings)

    def spread_out(self, readings: RankedReadings) -> np.ndarray:
        """Less the trend, and with rounded values spread over their step."""
        values, step = self._detrended(readings).clip(-LARGEST, LARGEST), self.support.step
        return values + step * dither(readings.subject, readings.times) if step else values

    def _detrended(self, readings: RankedReadings) -> np.ndarray:
        if self.trend is None:
            return readings.values
        return self.trend.removed(readings.times, self.period[readings.slots], readings.values)
