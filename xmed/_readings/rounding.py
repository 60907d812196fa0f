"""Times that are the same but for rounding."""

from collections.abc import Iterable

import numpy as np


def rounding_error(time: float) -> float:
    """How far rounding may have moved this time, as it does age less age at entry.

    It stops growing at 1, since a large time may be a clock's, whose ticks are exact.
    """
    return 1e-9 * min(abs(time), 1)


def snapped(times: np.ndarray, targets: Iterable[float]) -> np.ndarray:
    """With the times that are a target but for rounding made exactly that."""
    for target in filter(np.isfinite, targets):
        times = np.where(np.abs(times - target) <= rounding_error(target), target, times)
    return times
