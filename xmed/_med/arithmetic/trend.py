"""The trend that all groups share, fitted without their labels.

Subtracting one function of time from every reading leaves E|X(t) - Y(t)| as it is. It removes
the bias that a slope causes where the groups' visits fall differently within a window.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xmed._med.arithmetic.records import Sample
from xmed._med.engines.windows import Plan
from xmed._study.arithmetic.blocks import weighted_quantiles

_DEGREE = 3
_FEWEST_TERMS, _MOST_TERMS, _READINGS_FOR_EACH_TERM = 8, 24, 10
_ROUNDS = 8
_FULL_WEIGHT_WITHIN = 3.0  # median absolute residuals, so that outliers cannot bend the trend


@dataclass(frozen=True)
class PooledTrend:
    """A cubic spline, constant beyond its ends."""

    knots: np.ndarray
    coefficients: np.ndarray  # [term, outcome]
    strength: float  # its standard deviation over that of what it leaves

    def at(self, times: np.ndarray) -> np.ndarray:
        from scipy.interpolate import BSpline

        spline = BSpline(self.knots, self.coefficients, _DEGREE)
        return spline(np.clip(times, self.knots[0], self.knots[-1]))


def fit_trend(sample: Sample, plan: Plan) -> PooledTrend:
    from scipy.interpolate import BSpline

    reach, (start, stop) = plan.bandwidths.max() * (1 + 1e-6), plan.grid[[0, -1]]
    near = (sample.times >= start - reach) & (sample.times <= stop + reach)
    times, values, weights = sample.times[near], sample.values[near], sample.weights[near]
    if not len(times) or times.min() == times.max():
        flat = np.zeros((_DEGREE + 1, values.shape[1]))
        return PooledTrend(np.repeat([0.0, 1.0], _DEGREE + 1), flat, 0.0)

    # About one piece for each bandwidth, with as much weight in each.
    wanted = np.clip(round((stop - start) / reach) + _DEGREE, _FEWEST_TERMS, _MOST_TERMS)
    pieces = max(min(wanted, len(times) // _READINGS_FOR_EACH_TERM) - _DEGREE, 1)
    inner = weighted_quantiles(times, weights, np.arange(1, pieces) / pieces)
    knots = np.pad(np.unique([times.min(), *inner, times.max()]), _DEGREE, "edge")
    basis = BSpline.design_matrix(times, knots, _DEGREE)
    fits = [_huber_fit(basis, outcome, weights) for outcome in values.T]
    return PooledTrend(knots, np.array([fit[0] for fit in fits]).T, max(fit[1] for fit in fits))


def _huber_fit(
    basis: np.ndarray, values: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, float]:
    """Coefficients for the values less their median, and the trend's strength."""
    values = values - np.median(values)
    # A slight penalty settles the terms between scheduled visits, which no reading does.
    steps = np.diff(np.eye(basis.shape[1]), axis=0)
    penalty = 1e-5 * shares.sum() * steps.T @ steps
    fitted = np.zeros(len(values))
    for _ in range(_ROUNDS):
        misses = abs(values - fitted)
        limit = _FULL_WEIGHT_WITHIN * (np.median(misses) or misses.mean() or 1.0)
        weighted = (basis * (shares * limit / np.maximum(misses, limit))[:, None]).T
        coefficients = np.linalg.solve(weighted @ basis + penalty, weighted @ values)
        fitted = basis @ coefficients
    return coefficients, float(fitted.std() / (limit / 2))


def tied_share(sample: Sample) -> float:
    """The chance that two readings are equal, for the outcome where that is likeliest."""
    n = len(sample.values)
    counts = (np.unique(outcome, return_counts=True)[1] for outcome in sample.values.T)
    return max(float(each @ (each - 1)) / (n * (n - 1)) for each in counts)
