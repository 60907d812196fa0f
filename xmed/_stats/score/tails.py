"""Tail probabilities, as logarithms so that none underflows."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, logsumexp

_LARGEST_PVALUE = 0.95  # one of 1 would outvote any evidence in a Cauchy combination

# Half of a hyperbola that bends towards the side where the integrand dies away.
_ANGLES = 0.1 * (np.arange(160) + 0.5)
_PATH = (np.cosh(_ANGLES) - 1) / 2 + 1j * np.sinh(_ANGLES)
_PATH_STEPS = 0.1 * (np.sinh(_ANGLES) / 2 + 1j * np.cosh(_ANGLES))


def log_chi_square_mixture(statistic: float, weights: np.ndarray) -> float:
    """log P(sum of weight x chi-square(1) >= statistic), by inverting its Laplace transform.

    The path of integration leaves the real axis at the integrand's saddlepoint, so nothing cancels
    and the relative error stays small however far out the tail is.
    """
    largest = weights.max()
    q, weights = statistic / largest, weights[weights > 1e-10 * largest] / largest
    if q < 1e-12:
        return 0.0
    if len(weights) == 1:
        return float(np.log(2) + log_ndtr(-np.sqrt(q)))

    # The unknown is 1 - 2s, which stays precise as the saddlepoint s nears the pole at 1/2.
    def slope(gap: float) -> float:
        return (weights / (1 - weights + gap * weights)).sum() - q - 2 / (1 - gap)

    # Below the mean, a saddlepoint left of zero gives the other tail, with its sign turned.
    upper, size = q > weights.sum(), len(weights)
    ends = (0.5 / (q + 4), 1 - 0.1 / size) if upper else (1 + 1 / q, 1 + (size + 3) / q)
    gap = brentq(slope, *ends, xtol=1e-300, rtol=1e-6)
    s, factors = (1 - gap) / 2, 1 - weights + gap * weights
    width = (2 * ((weights / factors) ** 2).sum() + s**-2) ** -0.5
    path = width * _PATH
    logs = -np.log1p(-2 * np.outer(path, weights / factors)).sum(axis=1) / 2 - path * q
    integral = (np.exp(logs) / (s + path) * width * _PATH_STEPS).imag.sum() / np.pi
    scale = -np.log(factors).sum() / 2 - s * q
    return float(scale + np.log(integral) if upper else np.log1p(np.exp(scale) * integral))


def log_cauchy_combination(log_pvalues: np.ndarray, shares: np.ndarray) -> float:
    """One p-value from several, whatever their dependence (Liu & Xie)."""
    shares = shares / shares.sum()
    if len(shares) == 1:
        return float(log_pvalues[0])
    if log_pvalues.min() < -40:  # where the tangent is 1 / (pi p)
        return float(-logsumexp(-log_pvalues, b=shares))
    total = shares @ (1 / np.tan(np.pi * np.exp(log_pvalues).clip(max=_LARGEST_PVALUE)))
    return float(np.log(np.arctan2(1, total) / np.pi))
