"""Adjusting p-values for their number."""

import numpy as np

LEVEL = 0.05  # of intervals, bands and findings


def holm(pvalues: np.ndarray) -> np.ndarray:
    """Adjusted for the chance of any false finding. Tests that were not run stay NaN."""
    order = _ascending(pvalues)
    steps = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
    return _put_back(steps, order, len(pvalues))


def benjamini_hochberg(pvalues: np.ndarray) -> np.ndarray:
    """Adjusted for the share of false findings. Tests that were not run stay NaN."""
    from scipy.stats import false_discovery_control

    order = _ascending(pvalues)
    return _put_back(false_discovery_control(pvalues[order]), order, len(pvalues))


def _ascending(pvalues: np.ndarray) -> np.ndarray:
    return np.argsort(pvalues)[: np.count_nonzero(~np.isnan(pvalues))]


def _put_back(adjusted: np.ndarray, order: np.ndarray, size: int) -> np.ndarray:
    result = np.full(size, np.nan)
    result[order] = np.minimum(adjusted, 1.0)
    return result
