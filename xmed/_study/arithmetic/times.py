"""Times: those that differ only by rounding, and the few at which visits were scheduled."""

from __future__ import annotations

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


# --- The few times at which a study's visits were scheduled, if they were.

MOST_VISITS = 20
_STRAY = 0.1  # of the busiest visit's readings; and the most that all strays may be of the whole
_THINNING = 0.25  # the least that is left from one visit to the next as a study tails off
_ROUNDING = 1e-9  # of the follow-up's length
_MOST_BLUR = 1e-3  # so that a far time, such as a code for a missing one, merges no real visits


def likely_visits(times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The few times at which nearly all readings were made, if any. `wanted` ones are no strays."""
    distinct, counts = np.unique(times, return_counts=True)
    if len(distinct) == 1:
        return distinct
    is_visit = counts >= max(_STRAY * counts.max(), 2)
    if not 0 < is_visit.sum() <= MOST_VISITS:
        return np.empty(0)
    for at, step in zip(np.flatnonzero(is_visit)[[0, -1]], (-1, 1), strict=True):
        while 0 <= at + step < len(counts) and counts[at + step] >= max(_THINNING * counts[at], 2):
            at += step
            is_visit[at] = True
    if is_visit.sum() < 2 or counts[~is_visit].sum() > _STRAY * len(times):
        return np.empty(0)
    visits = distinct[is_visit | np.isin(distinct, wanted)]
    return visits if len(visits) <= MOST_VISITS else np.empty(0)


def blurred_visits(times: np.ndarray) -> np.ndarray:
    """The visits, if rounding has split any into several times, as age less age at entry does."""
    distinct, counts = np.unique(times, return_counts=True)
    run = np.append(0, np.cumsum(np.diff(distinct) > _blur(distinct)))
    if run[-1] + 1 == len(distinct):
        return np.empty(0)
    commonest = distinct[np.lexsort((-counts, run))[np.unique(run, return_index=True)[1]]]
    return likely_visits(np.repeat(commonest[run], counts), np.empty(0))


def unblurred(times: np.ndarray, visits: np.ndarray) -> np.ndarray:
    """With the times that are a visit's but for rounding made exactly that."""
    if not len(visits):
        return times
    nearest = visits[np.searchsorted((visits[:-1] + visits[1:]) / 2, times)]
    return np.where(np.abs(times - nearest) <= _blur(visits), nearest, times)


def _blur(ascending: np.ndarray) -> float:
    """A follow-up of one visit has no length to go by, so its time sets the scale."""
    return max(min(_ROUNDING * np.ptp(ascending), _MOST_BLUR), blur_at(ascending[-1]))


def trapezoid_weights(times: np.ndarray) -> np.ndarray:
    """The weights of the trapezoid mean."""
    if len(times) == 1:
        return np.ones(1)
    steps = np.diff(times)
    return (np.append(steps, 0) + np.append(0, steps)) / (2 * steps.sum())
