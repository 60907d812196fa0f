"""A smooth trend that all groups share, which is taken out before ranking where it is steep.

Values are ranked within periods. A trend that moves them much within one adds to their spread,
which shrinks the effect, and it turns a difference in visit times into one in ranks.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import chdtrc

from xmed._core.jit import compiled_in_place
from xmed._score.arithmetic.periods import TimeTerms
from xmed._score.arithmetic.ranks import Support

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
