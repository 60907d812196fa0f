"""Each subject's whole curve as one vector, whose Euclidean distances are L2 distances."""

import numpy as np

from xmed._core.errors import InputError
from xmed._med.arithmetic.records import (
    column,
    first_values,
    order_within,
    record_type,
    subject_bounds,
)
from xmed._med.engines.subjects import tiles
from xmed._med.engines.windows import Plan, Windows

_FEWEST_TO_SMOOTH = 10
_POINTER = "For sparse data use xmed.med_test, which compares the distributions at each time."


def on_common_times(records: np.ndarray, times: np.ndarray) -> np.ndarray | None:
    """[subject, time], or None unless every subject has one reading at each of the times."""
    if (np.diff(subject_bounds(records)) != len(times)).any():
        return None
    own, values = column(records, "time"), first_values(records)
    order = order_within(subject_bounds(records), own, values).reshape(-1, len(times))
    slack = 1e-6 * np.diff(times).min() if len(times) > 1 else 0.0
    return values[order] if np.abs(own[order] - times).max() <= slack else None


def whole_curves(records: np.ndarray, plan: Plan, smooth: bool) -> np.ndarray:
    """A record for each subject, at time zero, with its curve scaled by the quadrature."""
    if smooth:
        curves = np.vstack([_smoothed(tile, plan) for tile, _ in tiles(records, plan)])
    elif (common := on_common_times(records, plan.grid)) is not None:
        curves = common
    else:
        raise InputError(
            "energy_test needs every subject measured once at each of the same times, with none "
            f"missing. For dense curves at differing times, give a bandwidth. {_POINTER}"
        )
    firsts = records.take(subject_bounds(records)[:-1])
    vectors = np.zeros(len(firsts), record_type(len(plan.grid)))
    vectors["value"] = curves * np.sqrt(plan.weights)
    vectors["subject"], vectors["group"], vectors["weight"] = firsts["subject"], firsts["group"], 1
    return vectors


def _smoothed(records: np.ndarray, plan: Plan) -> np.ndarray:
    """Each subject's own local linear fit at the grid."""
    sizes = np.diff(subject_bounds(records))
    if sizes.min() < _FEWEST_TO_SMOOTH:
        raise InputError(
            f"A subject has only {sizes.min()} readings, and smoothing a curve needs at least "
            f"{_FEWEST_TO_SMOOTH}. {_POINTER}"
        )
    windows, width = Windows.of(records, plan, plan.bandwidths), len(plan.grid)
    subject = np.repeat(np.arange(len(sizes)), sizes)[windows.rows]
    cell = subject * width + windows.window_of_entries()
    k, ku, z = windows.k, windows.ku, first_values(records)[windows.rows]
    kuu = ku * ku / np.where(k > 0, k, 1)
    a, b, c, kz, kuz = (
        np.bincount(cell, term, len(sizes) * width).reshape(-1, width)
        for term in (k, ku, kuu, k * z, ku * z)
    )
    determinant = a * c - b * b
    if (undefined := determinant <= 1e-9 * a * a).any():
        raise InputError(
            "A subject has fewer than two readings within one bandwidth of time "
            f"{plan.grid[undefined.any(axis=0)][0]:g}. Widen the bandwidth. {_POINTER}"
        )
    return (c * kz - b * kuz) / determinant
