"""Kernel-weighted quantiles of each group, exact, from slabs of ascending values.

The quantile at level p is the first value at which the running sum of the estimator's k passes p A.
"""

import numpy as np

from xmed._core.compiled import compiled_in_place
from xmed._med.arithmetic.records import column, first_values
from xmed._med.engines.windows import Plan, grid_and_kernel, kernel_at, window_ranges
from xmed._study.arithmetic.blocks import LEVELS


def slab_weights(records: np.ndarray, plan: Plan) -> np.ndarray:
    """The weight of each group in each window."""
    return _climb_slab(records, plan, np.empty((len(plan.bandwidths), len(plan.grid), 0)))[0]


def slab_targets(weights: list[np.ndarray]) -> list[np.ndarray]:
    """For each slab, how much of its own weight lies below each quantile."""
    below = np.cumsum([np.zeros_like(weights[0]), *weights], axis=0)[..., None]
    # A little less, so that rounding cannot decide between two readings that halve the weight.
    return list(below[-1] * LEVELS * (1 - 1e-9) - below[:-1])


def slab_quantiles(records: np.ndarray, plan: Plan, targets: np.ndarray) -> np.ndarray:
    """[group, window, level]: the first value whose running weight reaches the target, or inf."""
    return _climb_slab(records, plan, np.array(targets))[1]


def _climb_slab(records: np.ndarray, plan: Plan, targets: np.ndarray) -> tuple:
    times = column(records, "time")
    totals, found = np.zeros(targets.shape[:2]), np.full(targets.shape, np.inf)
    _climb(
        first_values(records),
        times,
        column(records, "weight"),
        column(records, "group"),
        1 / plan.bandwidths,
        *window_ranges(times, plan),
        *grid_and_kernel(plan),
        targets,
        np.zeros(totals.shape, np.int64),
        np.zeros(totals.shape),
        totals,
        found,
    )
    return totals, found


@compiled_in_place
def _climb(
    values: np.ndarray,
    times: np.ndarray,
    shares: np.ndarray,
    group: np.ndarray,
    scales: np.ndarray,
    first: np.ndarray,
    stop: np.ndarray,
    grid: np.ndarray,
    kernel: int,
    targets: np.ndarray,
    level: np.ndarray,
    awaited: np.ndarray,
    totals: np.ndarray,
    found: np.ndarray,
) -> None:
    """`level` is the next quantile to find, and `awaited` its target. Both begin as zeros."""
    for row in range(len(values)):
        g = np.uint64(group[row])
        time, share, scale = times[row], shares[row], scales[g]
        for w in range(first[row], stop[row]):
            totals[g, w] += kernel_at((time - grid[w]) * scale, kernel) * share
            if totals[g, w] > awaited[g, w]:
                at = level[g, w]
                while at < targets.shape[2] and totals[g, w] > targets[g, w, at]:
                    found[g, w, at] = values[row]
                    at += 1
                level[g, w] = at
                awaited[g, w] = targets[g, w, at] if at < targets.shape[2] else np.inf
