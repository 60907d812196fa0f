"""Tail probabilities, as logarithms so that none underflows."""

import cmath
import math
from collections.abc import Sequence

import numpy as np
from scipy.special import log_ndtr

from xmed._core.compiled import compiled_in_place, subroutine

_LARGEST_PVALUE = 0.95  # one of 1 would outvote any evidence in a Cauchy combination
_BISECTIONS = 30
_NEGLIGIBLE = 1e-18  # of the integral so far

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
    return float(_log_tail(q, weights))


@subroutine
def _saddlepoint(q: float, weights: np.ndarray, upper: bool) -> float:
    """As 1 - 2s, which stays precise as the saddlepoint s nears the pole at 1/2."""
    size = len(weights)
    low, high = (0.5 / (q + 4), 1 - 0.1 / size) if upper else (1 + 1 / q, 1 + (size + 3) / q)
    for _ in range(_BISECTIONS):
        gap = math.sqrt(low * high)
        slope = -q - 2 / (1 - gap)
        for weight in weights:
            slope += weight / (1 - weight + gap * weight)
        low, high = (gap, high) if slope > 0 else (low, gap)
    return low


@compiled_in_place
def _log_tail(q: float, weights: np.ndarray) -> float:
    """The largest weight is 1. The weights are overwritten."""
    mean = 0.0
    for weight in weights:
        mean += weight
    # Below the mean, a saddlepoint left of zero gives the other tail, with its sign turned.
    gap = _saddlepoint(q, weights, q > mean)
    s = (1 - gap) / 2
    scale, curvature = -s * q, 1 / (s * s)
    for k, weight in enumerate(weights):
        factor = 1 - weight + gap * weight
        weights[k] = weight / factor
        scale -= math.log(factor) / 2
        curvature += 2 * weights[k] * weights[k]
    width, integral = 1 / math.sqrt(curvature), 0.0
    for step in range(len(_PATH)):
        # Each factor turns the product clockwise, and its root changes sign at every whole turn.
        point, product, sign = width * _PATH[step], 1 + 0j, 1.0
        for weight in weights:
            was_below = product.imag < 0
            product *= 1 - 2 * weight * point
            sign = -sign if was_below and product.imag >= 0 else sign
        term = cmath.exp(-point * q) / (sign * cmath.sqrt(product) * (s + point))
        term *= width * _PATH_STEPS[step] / math.pi
        integral += term.imag
        if abs(term) < _NEGLIGIBLE * abs(integral):
            break
    return scale + math.log(integral) if q > mean else math.log1p(math.exp(scale) * integral)


def log_cauchy_combination(logs: Sequence[float], shares: Sequence[float]) -> float:
    """One p-value from several, whatever their dependence (Liu & Xie)."""
    if len(logs) == 1:
        return float(logs[0])
    pairs, least = zip((share / sum(shares) for share in shares), logs, strict=True), min(logs)
    if least < -40:  # where the tangent is 1 / (pi p)
        return float(least - math.log(sum(share * math.exp(least - log) for share, log in pairs)))
    total = sum(
        share / math.tan(math.pi * min(math.exp(log), _LARGEST_PVALUE)) for share, log in pairs
    )
    return math.log(math.atan2(1, total) / math.pi)


def log_chance_positive(weights: np.ndarray, df: np.ndarray) -> float:
    """log P(sum of weight x chi-square(df) > 0), for weights of both signs.

    This is Barndorff-Nielsen's saddlepoint formula, which is within some percent at any depth.
    """
    from scipy.optimize import brentq

    weights = weights / np.abs(weights).max()
    if weights.min() > -1e-12 or weights.max() < 1e-200:
        return 0.0 if weights.min() > -1e-12 else -np.inf
    ends = (1 - 1e-13) / (2 * np.array([weights.min(), weights.max()]))
    s = brentq(lambda s: df @ (weights / (1 - 2 * s * weights)), *ends, xtol=1e-14, maxiter=500)
    w = math.copysign(math.sqrt(max(df @ np.log1p(-2 * s * weights), 0)), s)
    if abs(w) < 1e-3:  # at the mean, where the formula is 0 / 0
        return float(log_ndtr(-w - (8 * df @ weights**3) / (2 * df @ weights**2) ** 1.5 / 6))
    v = s * math.sqrt(2 * df @ np.square(weights / (1 - 2 * s * weights)))
    return float(log_ndtr(-w - math.log(v / w) / w))
