"""The variance of the measurement error, from readings of one subject that are close in time.

A reading is z = X(t) + e, with a smooth curve X and independent errors of variance s^2. So half the
squared difference of two readings that lie d apart has the mean s^2 + c d^2, whose intercept is
wanted. On one dense schedule, second differences remove X instead.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xmed._core.compiled import compiled
from xmed._core.errors import InputError
from xmed._core.splitmix import random_words, stream_keys
from xmed._med.arithmetic.records import (
    column,
    first_values,
    order_within,
    sorted_within_subjects,
    subject_bounds,
)

SECOND_DIFFERENCES = "second differences"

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
    spread: np.ndarray | None = None  # see `spread_between_subjects`; None takes it as known


class Differences(NamedTuple):
    """Sums over one block's pairs of readings of a subject, for each group."""

    gaps: np.ndarray
    bends: np.ndarray
    schedules: list[set[int]]  # up to two hashes of subjects' times


def estimate_noise(
    blocks: Sequence[Differences], labels: list[Any], subjects: np.ndarray, readings: np.ndarray
) -> list[Noise]:
    """Each group's noise, given its numbers of subjects and readings."""
    gaps = np.sum([block.gaps for block in blocks], axis=0)
    bends = np.sum([block.bends for block in blocks], axis=0)
    estimates = []
    for index, label in enumerate(labels):
        schedules = set().union(*(block.schedules[index] for block in blocks))
        visits = readings[index] / subjects[index]
        count, total, squares = bends[index]
        distinct_times = count == readings[index] - 2 * subjects[index]
        if len(schedules) == 1 and distinct_times and visits > 1 / _WIDEST_GAP:
            heavy = bool(squares * count > _MOST_KURTOSIS * total**2)
            estimates.append(Noise(total / count, SECOND_DIFFERENCES, heavy))
        else:
            estimates.append(_from_close_pairs(gaps[index], label))
    return estimates


def last_close_bin(gaps: np.ndarray) -> int:
    running = np.cumsum(gaps[:, 0])
    return int(np.searchsorted(running, max(_CLOSEST_SHARE * running[-1], _FEWEST_PAIRS)))


def _from_close_pairs(gaps: np.ndarray, label: Any) -> Noise:
    running = np.cumsum(gaps, axis=0)
    pairs = int(running[-1, 0])
    if pairs < _FEWEST_PAIRS:
        reason = "each subject has only one reading" if pairs == 0 else "it has too few repeats"
        raise _unidentified(label, f"{reason} ({pairs} pairs of readings of one subject)")
    closest = running[last_close_bin(gaps)]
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


def sum_differences(records: np.ndarray, n_groups: int, span: float) -> Differences:
    return _differences(records, n_groups, span, -1)[0]


def spread_between_subjects(
    records: np.ndarray, n_groups: int, span: float, last_bin: int | None
) -> np.ndarray:
    """For each group, sums over subjects of 1, m, y, m^2, m y and y^2.

    A subject has m pairs up to `last_bin`, or else m second differences, whose squares add to y.
    """
    _, group, own = _differences(records, n_groups, span, last_bin or 0)
    m, y = own[:, 2:].T if last_bin is None else own[:, :2].T
    terms = np.ones(len(m)), m, y, m * m, m * y, y * y
    return np.array([np.bincount(group, term, n_groups) for term in terms]).T


def _differences(
    records: np.ndarray, n_groups: int, span: float, last_bin: int
) -> tuple[Differences, np.ndarray, np.ndarray]:
    bounds, times, values = subject_bounds(records), column(records, "time"), first_values(records)
    order = order_within(bounds, times, values)
    times, values, group = times[order], values[order], records["group"][bounds[:-1]]
    gaps, bends = np.zeros((n_groups, _BINS, 6)), np.zeros((n_groups, 3))
    own = np.zeros((len(group), 4))
    _tally(bounds, group, times, values, span, last_bin, gaps, bends, own)
    schedule = np.add.reduceat(random_words(np.uint64(0), (times + 0.0).view("u8")), bounds[:-1])
    schedules = [set(np.unique(schedule[group == i])[:2].tolist()) for i in range(n_groups)]
    return Differences(gaps, bends, schedules), group, own


@compiled
def _tally(
    bounds: np.ndarray,
    group: np.ndarray,
    times: np.ndarray,
    values: np.ndarray,
    span: float,
    last_bin: int,
    gaps: np.ndarray,
    bends: np.ndarray,
    own: np.ndarray,
) -> None:
    """gaps[group, bin] sums 1, x, x^2, y, xy, y^2 for x = gap^2 and y = difference^2 / 2.

    own[subject] sums 1 and y up to `last_bin`, and then the same of its second differences.
    """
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
                own[subject, 0] += at <= last_bin
                own[subject, 1] += y * (at <= last_bin)
            if start < row < stop - 1 and times[row - 1] < times[row] < times[row + 1]:
                # The miss of the line through the neighbours: the second difference on an
                # even grid (Gasser, Sroka & Jennen-Steinmetz, 1986).
                near = (times[row + 1] - times[row]) / (times[row + 1] - times[row - 1])
                miss = near * values[row - 1] + (1 - near) * values[row + 1] - values[row]
                bends[g, 0] += 1
                square = miss**2 / (1 + near**2 + (1 - near) ** 2)
                bends[g, 1] += square
                bends[g, 2] += square * square
                own[subject, 2] += 1
                own[subject, 3] += square


# --- Even out measurement error, by adding Gaussian noise to the quieter groups' readings.

_BEYOND_CHANCE = 2.576  # standard errors, which 1% of shuffles exceed


def variances_to_add(noise: Sequence[Noise]) -> np.ndarray:
    """What brings each group up to the noisiest, unless heavy tails could explain the gap."""
    noisiest = max(noise, key=lambda each: each.variance)
    return np.array(
        [(noisiest.variance - each.variance) * _differ(each, noisiest) for each in noise]
    )


def _differ(one: Noise, other: Noise) -> bool:
    """Compare the gap in mean squared differences with its spread over shuffles of the subjects."""
    if one.spread is None or other.spread is None:
        return True
    subjects, pairs, total, pairs_squared, product, total_squared = one.spread + other.spread
    mean, share = total / pairs, one.spread[0] / subjects
    excess = one.spread[2] - mean * one.spread[1]
    squares = max(total_squared - 2 * mean * product + mean**2 * pairs_squared, 0.0)
    deviation = math.sqrt(squares * share * (1 - share) * subjects / (subjects - 1))
    return bool(abs(excess) > _BEYOND_CHANCE * deviation)


def with_noise(records: np.ndarray, variances: np.ndarray, seed: int) -> np.ndarray:
    """A copy of the records with noise of `variances[group]` added."""
    from scipy.special import ndtri

    records = records.copy()
    bounds = subject_bounds(records)
    # A reading's noise depends on its subject and its rank there, so not on rows or chunks.
    rank = np.arange(len(records)) - np.repeat(bounds[:-1], np.diff(bounds))
    words = random_words(stream_keys(seed, "noise", records["subject"]), rank.astype(np.uint64))
    uniform = ((words >> np.uint64(12)) + 0.5) / 2.0**52
    records["value"][:, 0] += np.sqrt(variances)[records["group"]] * ndtri(uniform)
    return sorted_within_subjects(records)
