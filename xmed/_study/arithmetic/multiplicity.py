"""Adjusting p-values for their number."""

import numpy as np

LEVEL = 0.05  # of intervals, bands and findings
SMALLEST_PVALUE = 1e-300  # as a plain number; its logarithm may go further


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


# --- From the times at which a difference is clear to the stretches over which it lasts.


def runs(marked: np.ndarray) -> list[tuple[int, int]]:
    """The first and the last position of each run of true values."""
    changes = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
    return [(start, stop - 1) for start, stop in changes.tolist()]


def lasting_runs(clear: np.ndarray, size: np.ndarray, dip: float) -> list[tuple[int, int]]:
    """The runs of `clear` times, joined where only chance or thin data seems to part them.

    `size` is the estimated difference at each time, and NaN where there is none. Two runs are
    joined if it keeps its sign from one to the other, and between them averages at least `dip`
    times its mean in the lesser. A difference that changes sign is never one run.
    """
    found = []
    for signed in (size, -size):
        own: list[tuple[int, int]] = []
        for start, stop in runs(clear & (signed > 0)):
            if own:
                first, last = own[-1]
                between = signed[last + 1 : start]
                lesser = min(signed[first : last + 1].mean(), signed[start : stop + 1].mean())
                if (between > 0).all() and between.mean() >= dip * lesser:
                    own[-1] = first, stop
                    continue
            own.append((start, stop))
        found += own
    return sorted(found)
