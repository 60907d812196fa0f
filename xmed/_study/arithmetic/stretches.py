"""From the times at which a difference is clear to the stretches over which it lasts."""

import numpy as np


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
