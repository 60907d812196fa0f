"""Which readings fall in the window of each grid time, and with what weight."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from xmed._compiled.buffers import work_array
from xmed._compiled.jit import compiled, inlined
from xmed._engines.plan import KERNELS, Plan
from xmed._readings.records import column

_EPANECHNIKOV, _UNIFORM, _TRIANGULAR, _BIWEIGHT, _TRIWEIGHT, _TRICUBE = (
    KERNELS.index(name)
    for name in ("epanechnikov", "uniform", "triangular", "biweight", "triweight", "tricube")
)

# A reading exactly one bandwidth away must stay on its side of the edge in any time unit.
_EDGE = 1e-9


@dataclass(frozen=True)
class Windows:
    """Entries, each a reading in a window, listed window by window in the readings' order."""

    bounds: np.ndarray  # window w has entries bounds[w]:bounds[w + 1]
    rows: np.ndarray  # each entry's reading
    k: np.ndarray  # K(u) / N
    ku: np.ndarray
    first: np.ndarray  # each reading's first window

    @classmethod
    def of(cls, records: np.ndarray, plan: Plan, bandwidths: np.ndarray) -> Windows:
        """With a bandwidth for each group. Entries are those of the plan's widest."""
        times, shares = column(records, "time"), 1 / records["count"]
        first, stop = window_ranges(times, plan)
        grid, shape = grid_and_kernel(plan)
        widths = bandwidths[records["group"]]
        bounds = np.append(0, np.cumsum(entries_in_windows(first, stop, len(grid))))
        rows, k, ku = (work_array(bounds[-1], kind) for kind in (np.uint32, float, float))
        _fill(times, shares, widths, first, stop, grid, shape, bounds, rows, k, ku)
        return cls(bounds, rows, k, ku, first)

    def window_of_entries(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))


def grid_and_kernel(plan: Plan) -> tuple[np.ndarray, int]:
    return plan.grid.copy(), KERNELS.index(plan.kernel)


def window_ranges(times: np.ndarray, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    """For each reading, its first window and the one after its last."""
    reach = plan.bandwidths.max() * (1 + _EDGE if plan.kernel == "uniform" else 1 - _EDGE)
    return _ranges(times, plan.grid.copy(), reach)


def entries_in_windows(first: np.ndarray, stop: np.ndarray, n_windows: int) -> np.ndarray:
    opened, closed = (np.bincount(each, minlength=n_windows + 1) for each in (first, stop))
    return np.cumsum(opened - closed)[:-1]


def most_windows(plan: Plan) -> int:
    """The most windows that one reading can fall in."""
    ends = np.searchsorted(plan.grid, plan.grid + 2 * plan.bandwidths.max() * (1 + 1e-6), "right")
    return int((ends - np.arange(len(ends))).max())


@inlined
def weight(u: float, shape: int) -> float:
    """K(u), up to a constant that cancels in every fit."""
    size = abs(u)
    if shape == _EPANECHNIKOV:
        height = 1 - u * u
    elif shape == _UNIFORM:
        return 1.0 if size <= 1 + _EDGE else 0.0
    elif shape == _TRIANGULAR:
        height = 1 - size
    elif shape == _BIWEIGHT:
        height = (1 - u * u) ** 2
    elif shape == _TRIWEIGHT:
        height = (1 - u * u) ** 3
    elif shape == _TRICUBE:
        height = (1 - size**3) ** 3
    else:
        height = math.cos(math.pi / 2 * u)
    return height if size < 1 - _EDGE else 0.0


@compiled
def _count_below(grid: np.ndarray, time: float, density: float) -> int:
    # The guess is right on an even grid; any other falls back on bisection.
    guess = int(min(max((time - grid[0]) * density + 1, 0.0), float(len(grid))))
    if (guess == 0 or grid[guess - 1] < time) and (guess == len(grid) or grid[guess] >= time):
        return guess
    low, high = 0, len(grid)
    while low < high:
        middle = (low + high) // 2
        if grid[middle] < time:
            low = middle + 1
        else:
            high = middle
    return low


@compiled
def _ranges(times: np.ndarray, grid: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    first, stop = np.empty(len(times), np.uint32), np.empty(len(times), np.uint32)
    density = (len(grid) - 1) / (grid[-1] - grid[0]) if len(grid) > 1 else 0.0
    for row in range(len(times)):
        first[row] = _count_below(grid, times[row] - reach, density)
        end = _count_below(grid, times[row] + reach, density)
        # A reach too small to change the time must still find a grid time equal to it.
        stop[row] = end + (end < len(grid) and grid[end] == times[row] + reach)
    return first, stop


@compiled
def _fill(
    times: np.ndarray,
    shares: np.ndarray,
    widths: np.ndarray,
    first: np.ndarray,
    stop: np.ndarray,
    grid: np.ndarray,
    shape: int,
    bounds: np.ndarray,
    rows: np.ndarray,
    k: np.ndarray,
    ku: np.ndarray,
) -> None:
    following = bounds.astype(np.uint64)
    for row in range(len(times)):
        time, share, scale = times[row], shares[row], 1 / widths[row]
        for window in range(first[row], stop[row]):
            entry = following[window]
            following[window] = entry + np.uint64(1)
            u = (time - grid[window]) * scale
            height = weight(u, shape) * share
            rows[entry], k[entry], ku[entry] = row, height, height * u
