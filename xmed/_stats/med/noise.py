"""The variance of the measurement error, from readings of one subject that are close in time."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from xmed._compiled.jit import compiled
from xmed._compiled.splitmix import random_words
from xmed._errors import InputError
from xmed._jobs.runner import Runner
from xmed._jobs.scratch import ScratchArray
from xmed._readings.blocks import Readings
from xmed._readings.extract import TimeSample
from xmed._readings.records import column, first_values, order_within, subject_bounds
from xmed._stats.med.defaults import default_domain

_NEIGHBOURS = 16  # later readings that each one is paired with, which keeps the cost linear
_CLOSEST_SHARE = 0.1
_FEWEST_PAIRS = 10
_MOST_KURTOSIS = 6.0  # of the differences; Gaussian noise gives 3
_WIDEST_GAP = 0.125  # as a share of the domain
_FARTHEST_SQUARED = 4.0  # how far the fit may reach for gap zero: mean^2 / variance of gap^2

# Gaps are tallied on a log scale, so that one pass finds the closest pairs. The odd offset
# keeps round gaps off the bins' edges, where a change of unit could move them.
_BINS_IN_OCTAVE, _LOWEST_OCTAVE, _BINS = 32, -30.0123, 34 * 32


@dataclass(frozen=True)
class Noise:
    variance: float
    estimator: str = "known"
    heavy_tailed: bool = False


def estimate_noise(readings: Readings, sample: TimeSample, runner: Runner) -> list[Noise]:
    """Each group's noise."""
    start, stop = default_domain(sample, readings.groups.subjects)[0]
    groups = readings.groups
    parts = runner.map("noise", _summarise, readings.blocks, len(groups), (stop - start) or 1.0)
    gaps, bends = (np.sum([part[field] for part in parts], axis=0) for field in (0, 1))
    estimates = []
    for index, label in enumerate(groups.labels):
        schedules = set().union(*(part[2][index] for part in parts))
        visits = groups.readings[index] / groups.subjects[index]
        count, total, squares = bends[index]
        distinct_times = count == groups.readings[index] - 2 * groups.subjects[index]
        if len(schedules) == 1 and distinct_times and visits > 1 / _WIDEST_GAP:
            heavy = bool(squares * count > _MOST_KURTOSIS * total**2)
            estimates.append(Noise(total / count, "second differences", heavy))
        else:
            estimates.append(_from_close_pairs(gaps[index], label))
    return estimates


def _from_close_pairs(gaps: np.ndarray, label: Any) -> Noise:
    running = np.cumsum(gaps, axis=0)
    pairs = int(running[-1, 0])
    if pairs < _FEWEST_PAIRS:
        reason = "each subject has only one reading" if pairs == 0 else "it has too few repeats"
        raise _unidentified(label, f"{reason} ({pairs} pairs of readings of one subject)")
    wanted = max(_CLOSEST_SHARE * pairs, _FEWEST_PAIRS)
    closest = running[np.searchsorted(running[:, 0], wanted)]
    x, xx, y, xy, yy = closest[1:] / closest[0]
    if x > (_WIDEST_GAP * (1 + 1e-9)) ** 2:
        gap = f"{math.sqrt(x):.0%} of the time range apart"
        raise _unidentified(label, f"it has no close pairs of readings (the closest are {gap})")
    variance, heavy = xx - x * x, bool(yy > _MOST_KURTOSIS * y * y)
    if x * x >= _FARTHEST_SQUARED * (1 + 1e-9) * variance:
        return Noise(y, "mean over the closest pairs", heavy)
    intercept = max(y - x * (xy - x * y) / variance, 0.0)
    # Where the curves' own change makes most of the differences, their tails are not the noise's.
    return Noise(intercept, "closest pairs, extrapolated to gap zero", heavy and intercept > y / 2)


def _unidentified(label: Any, reason: str) -> InputError:
    return InputError(
        f"The noise variance of group {label!r} cannot be identified: {reason}. If you know the "
        "variances, give them as noise=(x, y)."
    )


def _summarise(
    block: ScratchArray, n_groups: int, span: float
) -> tuple[np.ndarray, np.ndarray, list[set[int]]]:
    records = block.load()
    bounds, times, values = subject_bounds(records), column(records, "time"), first_values(records)
    order = order_within(bounds, times, values)
    times, values, group = times[order], values[order], records["group"][bounds[:-1]]
    gaps, bends = np.zeros((n_groups, _BINS, 6)), np.zeros((n_groups, 3))
    _tally(bounds, group, times, values, span, gaps, bends)
    schedule = np.add.reduceat(random_words(np.uint64(0), (times + 0.0).view("u8")), bounds[:-1])
    schedules = [set(np.unique(schedule[group == i])[:2].tolist()) for i in range(n_groups)]
    return gaps, bends, schedules


@compiled
def _tally(
    bounds: np.ndarray,
    group: np.ndarray,
    times: np.ndarray,
    values: np.ndarray,
    span: float,
    gaps: np.ndarray,
    bends: np.ndarray,
) -> None:
    """gaps[group, bin] sums 1, x, x^2, y, xy, y^2 for x = gap^2 and y = difference^2 / 2."""
    for subject in range(len(bounds) - 1):
        start, stop, g = bounds[subject], bounds[subject + 1], group[subject]
        for row in range(start, stop):
            for later in range(row + 1, min(row + 1 + _NEIGHBOURS, stop)):
                gap = (times[later] - times[row]) / span
                x, y = gap * gap, (values[later] - values[row]) ** 2 / 2
                place = (math.log2(max(gap, 1e-300)) - _LOWEST_OCTAVE) * _BINS_IN_OCTAVE
                at = int(min(max(place, 0.0), _BINS - 1.0))
                for slot, term in enumerate((1.0, x, x * x, y, x * y, y * y)):
                    gaps[g, at, slot] += term
            if start < row < stop - 1 and times[row - 1] < times[row] < times[row + 1]:
                # The miss of the line through the neighbours: the second difference on an
                # even grid (Gasser, Sroka & Jennen-Steinmetz, 1986).
                near = (times[row + 1] - times[row]) / (times[row + 1] - times[row - 1])
                miss = near * values[row - 1] + (1 - near) * values[row + 1] - values[row]
                bends[g, 0] += 1
                square = miss**2 / (1 + near**2 + (1 - near) ** 2)
                bends[g, 1] += square
                bends[g, 2] += square * square
