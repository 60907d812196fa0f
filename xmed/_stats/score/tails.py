"""Tail probabilities, as logarithms so that none underflows."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, logsumexp

_LARGEST_PVALUE = 0.95  # one of 1 would outvote any evidence in a Cauchy combination


def log_chi_square_mixture(statistic: float, weights: np.ndarray) -> float:
    """log P(sum of weight x chi-square(1) >= statistic), by Kuonen's saddlepoint."""
    largest = weights.max()
    q, weights = statistic / largest, weights[weights > 1e-10 * largest] / largest
    if q < 1e-12:
        return 0.0
    if len(weights) == 1:
        return float(np.log(2) + log_ndtr(-np.sqrt(q)))
    mean = weights.sum()
    if abs(q / mean - 1) < 1e-3:  # the formula is 0/0 at the mean, and smooth around it
        ends = mean * np.array([1 - 1e-3, 1 + 1e-3])
        return float(np.interp(q, ends, [_saddlepoint(end, weights) for end in ends]))
    return _saddlepoint(q, weights)


def _saddlepoint(q: float, weights: np.ndarray) -> float:
    # The unknown is 1 - 2s, which stays precise as the saddlepoint s nears its pole at 1/2.
    def scaled(gap: float) -> np.ndarray:
        return weights / (1 - weights + gap * weights)

    gap = brentq(lambda gap: scaled(gap).sum() - q, 0.5 / q, 1 + len(weights) / q, xtol=1e-300)
    s = (1 - gap) / 2
    w = np.sign(s) * np.sqrt(2 * s * q + np.log(weights / scaled(gap)).sum())
    v = s * np.sqrt(2 * (scaled(gap) ** 2).sum())
    return float(log_ndtr(-(w + np.log(v / w) / w)))


def log_cauchy_combination(log_pvalues: np.ndarray, shares: np.ndarray) -> float:
    """One p-value from several, whatever their dependence (Liu & Xie)."""
    shares = shares / shares.sum()
    if len(shares) == 1:
        return float(log_pvalues[0])
    if log_pvalues.min() < -40:  # where the tangent is 1 / (pi p)
        return float(-logsumexp(-log_pvalues, b=shares))
    total = shares @ (1 / np.tan(np.pi * np.exp(log_pvalues).clip(max=_LARGEST_PVALUE)))
    return float(np.log(np.arctan2(1, total) / np.pi))
