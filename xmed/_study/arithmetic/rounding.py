"""Times that are the same but for rounding, as age less age at entry makes them."""

from collections.abc import Sequence

import numpy as np

_SHARE = 1e-9  # of a time, by which rounding may have moved it
_MOST = 1e-8  # under a millisecond of a day, since a large time may be a clock's exact tick


def blur_at(time: float) -> float:
    """How far rounding may have moved a time of this size."""
    return min(_SHARE * abs(time), _MOST)


def snapped(times: np.ndarray, targets: Sequence[float]) -> np.ndarray:
    """With the times that are a target but for rounding made exactly that."""
    targets = [each for each in targets if np.isfinite(each)]
    size_of_zero = max(map(abs, targets), default=0) or np.inf
    for target in targets:
        tolerance = blur_at(target or size_of_zero)
        times = np.where(np.abs(times - target) <= tolerance, target, times)
    return times
