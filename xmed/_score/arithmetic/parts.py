"""From the summed scores to p-values: for the level, the course, the shape, and all three."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.linalg.lapack import dsyev

from xmed._core.choices import PARTS
from xmed._score.arithmetic.loops import SCORES, SHAPE_START
from xmed._score.arithmetic.periods import COURSE_TERMS, PLAIN_TERMS
from xmed._score.arithmetic.ranks import VALUE_TERMS
from xmed._score.arithmetic.scores import ScoreSums, Skew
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
    variance = sums.covariance.diagonal().reshape(-1, SCORES)
    varies = variance > _NO_VARIANCE * information[:, None]
    variance = np.where(varies, variance, np.inf)
    # A small group that happens to hold no extreme subject has a low mean and a low variance.
    steadied = 1 - SKEW_SHARE * skewness(skew) * skew.times_label / variance
    scores = sums.scores / np.sqrt(np.maximum(steadied, LEAST_VARIANCE_SHARE)).ravel()
    # The shape's scores are scaled together, and the others each by itself.
    shape_variance = np.where(varies, variance, 0)[:, SHAPE_START:] @ _WEIGHTS[SHAPE_START:]
    variance[:, SHAPE_START:] = np.maximum(shape_variance, 1e-100)[:, None]
    weights = (_WEIGHTS / variance).ravel()
    raw, tested = np.zeros(len(PARTS)), np.zeros(len(PARTS), bool)
    for part in range(len(PARTS)):
        own = (varies & _IS_IN_PART[part]).ravel().nonzero()[0]
        if len(own):
            raw[part], tested[part] = _log_pvalue(scores, sums, own, weights[own]), True
    return _combined(raw, tested)


def _log_pvalue(scores: np.ndarray, sums: ScoreSums, own: np.ndarray, weights: np.ndarray) -> float:
    """Of the weighted sum of the `own` scores' squares."""
    covariance, fourth = (each[own].take(own, 1) for each in (sums.covariance, sums.fourth))
    root = np.sqrt(weights)
    spectrum = dsyev(covariance * root * root[:, None], compute_v=False)[0]
    statistic, mean = float(weights @ scores[own] ** 2), float(weights @ covariance.diagonal())
    # A subject's product with itself is in the statistic and in its estimated variance alike, so
    # the tails are lighter than a chi-square's: as they would be under random signs.
    kurtosis = min(weights @ fourth @ weights / (spectrum @ spectrum), _MOST_KURTOSIS)
    if len(own) == 1:
        statistic *= 1 + min(kurtosis * (statistic / mean - 3) / 6, _MOST_KURTOSIS)
    else:
        statistic = mean + (statistic - mean) / np.sqrt(1 - kurtosis)
    return log_chi_square_mixture(statistic, spectrum)


def _combined(raw: np.ndarray, tested: np.ndarray) -> PValues:
    """A part's adjusted p-value is the largest of the combinations that hold it: a closed test."""
    parts, logs, adjusted, overall = tested.nonzero()[0].tolist(), raw.tolist(), raw.tolist(), 0.0
    for size in range(1, len(parts) + 1):
        for chosen in combinations(parts, size):
            overall = log_cauchy_combination([logs[p] for p in chosen], [SHARES[p] for p in chosen])
            for part in chosen:
                adjusted[part] = max(adjusted[part], overall)
    return PValues(overall, raw, np.array(adjusted), tested)
