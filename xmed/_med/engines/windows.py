"""Where and how the curves are estimated: the grid, and the readings in each time's window."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Protocol, get_args

import numpy as np

from xmed._core.buffers import work_array
from xmed._core.choices import Kernel
from xmed._core.compiled import FEWEST_TO_COMPILE_FOR, compiled_in_place, inlined
from xmed._med.arithmetic.records import column
from xmed._study.arithmetic.times import trapezoid_weights

KERNELS: tuple[str, ...] = get_args(Kernel)
_ALL_KEPT, _FEWEST_KEPT, _MOST_KEPT = 32, 21, 64  # times, of a coarse grid
_COARSE_STEP = 0.6  # bandwidths


@dataclass(frozen=True)
class Plan:
    grid: np.ndarray
    bandwidths: np.ndarray  # one for each group
    kernel: str
    domain_rule: str = "given"
    bandwidth_rule: str = "given"
    emphasis: np.ndarray | None = None  # on each grid time; None weighs all times alike

    @property
    def weights(self) -> np.ndarray:
        """Of the grid times in the statistic. They add up to one."""
        weights = trapezoid_weights(self.grid)
        if self.emphasis is None:
            return weights
        return weights * self.emphasis / (weights @ self.emphasis)

    def coarse(self) -> tuple[np.ndarray, Plan]:
        """Some of the grid's places, and the plan at those alone, with nearly the same mean.

        Windows that overlap this much tell a variance as well as the whole grid would.
        """
        size = len(self.grid)
        if size <= _ALL_KEPT:
            return np.arange(size), self
        steps = math.ceil(np.ptp(self.grid) / (_COARSE_STEP * self.bandwidths.min()) - 1e-6)
        count = int(np.clip(steps + 1, _FEWEST_KEPT, min(size, _MOST_KEPT)))
        places = np.arange(count) * (size - 1) // (count - 1)
        grid = self.grid[places]
        shares = np.array([np.interp(self.grid, grid, hat) for hat in np.eye(count)]) @ self.weights
        return places, replace(self, grid=grid, emphasis=shares / trapezoid_weights(grid))


# --- Which readings fall in the window of each grid time, and with what weight.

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
    k: np.ndarray  # K(u) times the reading's weight
    ku: np.ndarray
    first: np.ndarray  # each reading's first window
    stop: np.ndarray  # the one after its last

    @classmethod
    def of(cls, records: np.ndarray, plan: Plan, bandwidths: np.ndarray) -> Windows:
        """With a bandwidth for each group. Entries are those of the plan's widest."""
        times, shares = column(records, "time"), column(records, "weight")
        first, stop = window_ranges(times, plan)
        grid, kernel = grid_and_kernel(plan)
        widths = bandwidths[records["group"]]
        bounds = np.append(0, np.cumsum(entries_in_windows(first, stop, len(grid))))
        rows, k, ku = (work_array(bounds[-1], kind) for kind in (np.uint32, float, float))
        _fill(
            times, shares, widths, first, stop, grid, kernel, bounds.astype(np.uint64), rows, k, ku
        )
        return cls(bounds, rows, k, ku, first, stop)

    def window_of_entries(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))


def grid_and_kernel(plan: Plan) -> tuple[np.ndarray, int]:
    return plan.grid.copy(), KERNELS.index(plan.kernel)


def window_ranges(times: np.ndarray, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    """For each reading, its first window and the one after its last."""
    reach = plan.bandwidths.max() * (1 + _EDGE if plan.kernel == "uniform" else 1 - _EDGE)
    # A reach too small to change the time must still find a grid time equal to it.
    grid = plan.grid.copy()
    return _search(grid, times, -reach, "left"), _search(grid, times, reach, "right")


def _search(
    grid: np.ndarray, times: np.ndarray, shift: float, side: Literal["left", "right"]
) -> np.ndarray:
    if len(times) < FEWEST_TO_COMPILE_FOR:
        return np.searchsorted(grid, times + shift, side).astype(np.uint32)
    density = (len(grid) - 1) / (grid[-1] - grid[0]) if len(grid) > 1 else 0.0
    places = np.empty(len(times), np.uint32)
    _search_from_guess(grid, density, times, float(shift), side == "right", places)
    return places


def entries_in_windows(first: np.ndarray, stop: np.ndarray, n_windows: int) -> np.ndarray:
    opened, closed = (np.bincount(each, minlength=n_windows + 1) for each in (first, stop))
    return np.cumsum(opened - closed)[:-1]


def subjects_in_windows(
    bounds: np.ndarray, first: np.ndarray, stop: np.ndarray, n_windows: int
) -> np.ndarray:
    """How many subjects have a reading in each window. `bounds` are theirs among the readings."""
    if len(first) >= FEWEST_TO_COMPILE_FOR:
        counts = np.zeros(n_windows, np.int32)
        _count_subjects(bounds, first, stop, np.full(n_windows, -1, np.int32), counts)
        return counts.astype(np.int64)
    # With each subject on a stretch of its own, a reading adds only windows past the one before.
    stretch = np.repeat(np.arange(len(bounds) - 1) * (n_windows + 1), np.diff(bounds))
    opens, closes = np.sort(stretch + first), np.sort(stretch + stop)
    opens[1:] = np.maximum(opens[1:], closes[:-1])
    return entries_in_windows(opens - stretch, closes - stretch, n_windows)


def most_windows(plan: Plan) -> int:
    """The most windows that one reading can fall in."""
    ends = np.searchsorted(plan.grid, plan.grid + 2 * plan.bandwidths.max() * (1 + 1e-6), "right")
    return int((ends - np.arange(len(ends))).max())


@inlined
def kernel_at(u: float, kernel: int) -> float:
    """K(u), up to a constant that cancels in every fit."""
    size, parabola = abs(u), 1 - u * u
    if kernel == _EPANECHNIKOV:
        height = parabola
    elif kernel == _UNIFORM:
        return 1.0 if size <= 1 + _EDGE else 0.0
    elif kernel == _TRIANGULAR:
        height = 1 - size
    elif kernel == _BIWEIGHT:
        height = parabola * parabola
    elif kernel == _TRIWEIGHT:
        height = parabola * parabola * parabola
    elif kernel == _TRICUBE:
        cubic = 1 - size * size * size
        height = cubic * cubic * cubic
    else:
        height = math.cos(math.pi / 2 * u)
    return height if size < 1 - _EDGE else 0.0


@compiled_in_place
def _search_from_guess(
    grid: np.ndarray, density: float, times: np.ndarray, shift: float, right: bool, out: np.ndarray
) -> None:
    """The guess is right on an even grid; any other falls back on bisection."""
    size = len(grid)
    for row in range(len(times)):
        time = times[row] + shift
        place = (time - grid[0]) * density + 1
        low: Any = np.int64(size if place > size else place if place > 0 else 0)
        if (low > 0 and grid[low - 1] >= time) or (low < size and grid[low] < time):
            low, high = 0, size
            while low < high:
                middle = (low + high) >> 1
                if grid[middle] < time:
                    low = middle + 1
                else:
                    high = middle
        out[row] = low + (right and low < size and grid[low] == time)


@compiled_in_place
def _count_subjects(
    bounds: np.ndarray, first: np.ndarray, stop: np.ndarray, seen: np.ndarray, counts: np.ndarray
) -> None:
    for subject in range(len(bounds) - 1):
        for row in range(bounds[subject], bounds[subject + 1]):
            for w in range(first[row], stop[row]):
                counts[w] += seen[w] != subject
                seen[w] = subject


@compiled_in_place
def _fill(
    times: np.ndarray,
    shares: np.ndarray,
    widths: np.ndarray,
    first: np.ndarray,
    stop: np.ndarray,
    grid: np.ndarray,
    kernel: int,
    following: np.ndarray,
    rows: np.ndarray,
    k: np.ndarray,
    ku: np.ndarray,
) -> None:
    """`following` is each window's next entry."""
    for row in range(len(times)):
        time, share, scale = times[row], shares[row], 1 / widths[row]
        for window in range(first[row], stop[row]):
            entry = following[window]
            following[window] = entry + np.uint64(1)
            u = (time - grid[window]) * scale
            height = kernel_at(u, kernel) * share
            rows[entry], k[entry], ku[entry] = row, height, height * u


# --- What an engine is asked for, and what it returns.
#
# An entry is a reading in one window. A scheme gives each entry four weights p, q, f and g.
# A resample multiplies p and q by a number for the entry's subject; f and g stay fixed. An engine
# returns, for each window and resample, the form  sum_ab p_a q_b |z_a - z_b|  over all pairs of
# entries, and its like for each of FORMS.

MOVING_FORMS = ("pp", "pq", "pf", "pg", "qf", "qg")
FIXED_FORMS = ("ff", "fg", "gg")
FORMS = MOVING_FORMS + FIXED_FORMS

# By name: [set of weights, window, resample], with one column for what no resample changes.
Forms = dict[str, np.ndarray]


class Weights(NamedTuple):
    p: np.ndarray
    q: np.ndarray
    f: np.ndarray
    g: np.ndarray


class Weighting(Protocol):
    """The part of a resampling scheme that an engine sees."""

    @property
    def plan(self) -> Plan: ...

    @property
    def n_sets(self) -> int: ...

    @property
    def unset(self) -> float:
        """The multiplier of a subject whose bit is not set; a set bit means 1."""

    def weigh(self, records: np.ndarray) -> tuple[Windows, list[Weights]]: ...


def add_by_name(
    first: dict[str, np.ndarray], *rest: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    return {name: sum((part[name] for part in rest), array) for name, array in first.items()}
