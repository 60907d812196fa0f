"""How much higher one group's centiles are than another's, overall and over time."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, stdtr, stdtrit

from xmed._score.arithmetic.parts import LEAST_VARIANCE_SHARE, SKEW_SHARE, skewness
from xmed._score.arithmetic.scores import ScoreSums, Skew
from xmed._study.arithmetic.multiplicity import LEVEL

CENTILE = 12**-0.5  # for each unit of the first value term
_FEWEST_AT_A_TIME = 3  # effective subjects or clusters behind a point of the curve
_DRAWS = 20_000
_ROUNDING = 1e-14  # a variance that is no larger comes of values that the covariates fix


class Effects(NamedTuple):
    table: np.ndarray  # [estimate, standard error, low, high; overall and then each time]
    log_pvalue: float  # of the overall effect: the level at which its interval reaches zero


def estimate_effects(sums: ScoreSums, skew: Skew, both_seen: np.ndarray) -> Effects:
    """`both_seen` is [time of the curve]: whether both groups have readings then.

    The curve's intervals hold together. It is NaN where too few subjects of both groups were seen.
    """
    scores, information = sums.effects
    second, fourth = np.maximum(sums.information_powers, 1e-150)
    effective = information**2 / second
    known = (effective >= _FEWEST_AT_A_TIME) & (information > 1e-9 * information[0])
    known[0] = True
    known[1:] &= both_seen
    information, effective = np.where(known, information, np.nan), np.maximum(effective, 2)
    slopes = scores / information
    contrast = np.concatenate([np.eye(len(slopes)), np.diag(-slopes)], 1) / information[:, None]
    covariance = contrast @ sums.effect_covariance @ contrast.T
    # Subjects give one time very unequal shares, so its variance rests on fewer than its mean does.
    counts = np.maximum(second**2 / fourth, _FEWEST_AT_A_TIME)
    counts[0] = effective[0]
    errors = np.sqrt(np.maximum(covariance.diagonal(), 0) * counts / (counts - 1))

    quantiles = np.full(len(slopes), 1 - LEVEL / 2)
    if len(curve := known.nonzero()[0][1:]):
        quantiles[1:] = ndtr(simultaneous_bound(covariance[np.ix_(curve, curve)]))
    bound = stdtrit(counts - 1, quantiles)
    # As in Wilson's interval, the variance is that at the interval's end, not at the estimate.
    drift = SKEW_SHARE * skewness(skew)[0] * skew.label_cubes / skew.label_squares
    growth = drift * effective[0] / (effective * information[0])  # of the variance, by the effect
    shift = bound**2 * growth / 2
    reach = np.hypot(shift, bound * errors)
    below, above = reach - shift, reach + shift
    least = bound[0] * errors[0] * np.sqrt(LEAST_VARIANCE_SHARE)  # as for the level's p-value
    below[0], above[0] = max(below[0], least), max(above[0], least)
    found = CENTILE * np.array([slopes, errors, slopes - below, slopes + above])
    found[2] = np.maximum(found[2], np.minimum(found[0], -0.5))
    found[3] = np.minimum(found[3], np.maximum(found[0], 0.5))
    variance = errors[0] ** 2
    at_zero = max(variance - growth[0] * slopes[0], LEAST_VARIANCE_SHARE * variance, _ROUNDING)
    return Effects(found, _log_two_sided(slopes[0] / np.sqrt(at_zero), counts[0] - 1))


def _log_two_sided(t: float, df: float) -> float:
    """Of Student's t; where that underflows, of the normal variable that is as far out."""
    tail = stdtr(df, -abs(t))
    log_tail = np.log(tail) if tail > 1e-300 else log_ndtr(-np.sqrt(df * np.log1p(t**2 / df)))
    return float(np.log(2) + log_tail)


def simultaneous_bound(covariance: np.ndarray) -> float:
    """What the largest of these normal variables, standardised, passes with chance `LEVEL`."""
    scale = np.sqrt(covariance.diagonal().clip(min=1e-24))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    root = (vectors * np.sqrt(np.where(values > 1e-10, values, 0))) @ vectors.T
    largest = np.abs(root @ _fixed_draws(len(scale))).max(axis=0)
    return float(max(np.quantile(largest, 1 - LEVEL), ndtri(1 - LEVEL / 2)))


@cache
def _fixed_draws(size: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((size, _DRAWS))
