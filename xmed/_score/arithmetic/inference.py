"""From the summed scores to p-values: for the level, the course, the shape, and all three.

Each part is some of the scores U. Its statistic is a weighted sum of their squares, which under the
null is a mixture of chi-squares. A Cauchy combination joins the parts' p-values.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, stdtr, stdtrit

from xmed._core.choices import PARTS
from xmed._score.arithmetic.loops import SCORES, SHAPE_START
from xmed._score.arithmetic.periods import COURSE_TERMS, PLAIN_TERMS
from xmed._score.arithmetic.ranks import VALUE_TERMS
from xmed._score.arithmetic.scores import ScoreSums, Skew
from xmed._study.arithmetic.multiplicity import LEVEL
from xmed._study.arithmetic.tails import log_cauchy_combination, log_chi_square_mixture

SHARES = 0.55, 0.2, 0.25
SKEW_SHARE = 2 / 3  # of the variance's drift that is undone; it cancels the leading skew term
LEAST_VARIANCE_SHARE = 0.5  # that is left once it is
_NO_VARIANCE = 1e-13  # relative to the information
_MOST_KURTOSIS = 0.5  # past this, the allowance for light tails is no small correction

_IS_IN_PART = np.eye(len(PARTS), dtype=bool).repeat([1, COURSE_TERMS, SCORES - SHAPE_START], axis=1)
_COURSE_WEIGHTS = 1 / np.arange(1, COURSE_TERMS + 1)
_SHAPE_WEIGHTS = np.outer(1 / np.arange(1, VALUE_TERMS), 1 / np.arange(1, PLAIN_TERMS + 1) ** 2)
_WEIGHTS = np.concatenate([[1], _COURSE_WEIGHTS, _SHAPE_WEIGHTS.ravel()])


@dataclass(frozen=True)
class PValues:
    """Natural logarithms of p-values. A part that these readings cannot show has a p of 1."""

    overall: float
    raw: np.ndarray  # [part]
    adjusted: np.ndarray
    tested: np.ndarray


def skewness(skew: Skew) -> np.ndarray:
    """[score]: the slope of a label-free score's square on the score itself."""
    return skew.unlabelled_cubes / np.maximum(skew.unlabelled_squares, 1e-300)


def pvalues_of(sums: ScoreSums, skew: Skew, information: np.ndarray) -> PValues:
    """`information` is [contrast], and sets the size below which a variance is only rounding."""
    return pvalues_of_each([sums], [skew], information[None])[0]


def pvalues_of_each(
    sums: Sequence[ScoreSums], skews: Sequence[Skew], information: np.ndarray
) -> list[PValues]:
    """Of several outcomes, which are the first axis of every array here."""
    scores = np.array([each.scores for each in sums])
    covariance = np.array([each.covariance for each in sums])
    fourth = np.array([each.fourth for each in sums])
    n, contrasts = information.shape
    variance = covariance.diagonal(0, 1, 2).reshape(n, contrasts, SCORES)
    varies = variance > _NO_VARIANCE * information[..., None]
    variance = np.where(varies, variance, np.inf)
    # A small group that happens to hold no extreme subject has a low mean and a low variance.
    drift = np.array([skewness(each) * each.times_label for each in skews])
    steadied = np.maximum(1 - SKEW_SHARE * drift / variance, LEAST_VARIANCE_SHARE)
    squares = scores**2 / steadied.reshape(n, -1)
    # The shape's scores are scaled together, and the others each by itself.
    shape_variance = np.where(varies, variance, 0)[..., SHAPE_START:] @ _WEIGHTS[SHAPE_START:]
    variance[..., SHAPE_START:] = np.maximum(shape_variance, 1e-100)[..., None]
    weights = (_WEIGHTS * varies / variance).reshape(n, -1)
    raw, tested = np.zeros((n, len(PARTS))), np.zeros((n, len(PARTS)), bool)
    for part, is_in_part in enumerate(_IS_IN_PART):
        if len(own := (varies.any(axis=0) & is_in_part).ravel().nonzero()[0]):
            blocks = (each.take(own, 1).take(own, 2) for each in (covariance, fourth))
            raw[:, part] = _log_pvalues(squares[:, own], weights[:, own], *blocks)
            tested[:, part] = weights[:, own].any(axis=1)
    return [*map(_combined, raw, tested)]


def _log_pvalues(
    squares: np.ndarray, weights: np.ndarray, covariance: np.ndarray, fourth: np.ndarray
) -> list[float]:
    """Of the weighted sum of the scores' squares. A score that does not vary has no weight."""
    products = weights[:, None] * weights[..., None]
    spectra = np.linalg.eigvalsh(covariance * np.sqrt(products))
    totals = weights * squares, spectra, products * fourth, spectra**2, weights > 0
    found = []
    by_outcome = (each.reshape(len(each), -1).sum(axis=1).tolist() for each in totals)
    for spectrum, statistic, mean, own, spread, n_scores in zip(spectra, *by_outcome, strict=True):
        if not n_scores:
            found.append(0.0)
            continue
        # A subject's product with itself is in the statistic and in its estimated variance alike,
        # so the tails are lighter than a chi-square's: as they would be under random signs.
        kurtosis = min(own / spread, _MOST_KURTOSIS)
        if n_scores == 1:
            statistic *= 1 + min(kurtosis * (statistic / mean - 3) / 6, _MOST_KURTOSIS)
        else:
            statistic = mean + (statistic - mean) / math.sqrt(1 - kurtosis)
        found.append(log_chi_square_mixture(statistic, spectrum))
    return found


def _combined(raw: np.ndarray, tested: np.ndarray) -> PValues:
    """A part's adjusted p-value is the largest of the combinations that hold it: a closed test."""
    parts, logs, adjusted, overall = tested.nonzero()[0].tolist(), raw.tolist(), raw.tolist(), 0.0
    for size in range(1, len(parts) + 1):
        for chosen in combinations(parts, size):
            overall = log_cauchy_combination([logs[p] for p in chosen], [SHARES[p] for p in chosen])
            for part in chosen:
                adjusted[part] = max(adjusted[part], overall)
    return PValues(overall, raw, np.array(adjusted), tested)


# --- How much higher one group's centiles are than another's, overall and over time.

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


def fitted_scores(n_contrasts: int, n_terms: int) -> np.ndarray:
    """The positions of the scores that a shift with so many time terms is fitted to."""
    return (SCORES * np.arange(n_contrasts)[:, None] + np.arange(n_terms)).ravel()


def beyond(sums: ScoreSums, slopes: np.ndarray, fitted: np.ndarray) -> ScoreSums:
    """The scores and their covariance at the shift that makes the `fitted` ones zero.

    `slopes` is [score, amount]: how the scores move with the shift's amounts.
    """
    left = np.eye(len(slopes))
    left[:, fitted] -= slopes @ np.linalg.pinv(slopes[fitted], 1e-6)
    return sums._replace(scores=left @ sums.scores, covariance=left @ sums.covariance @ left.T)
