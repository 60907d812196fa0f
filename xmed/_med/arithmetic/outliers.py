"""Readings that lie so far out that they decide the result, as a mistyped value does."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xmed._med.engines.plan import Plan
from xmed._study.arithmetic.records import reading_weights

_FEW, _FEW_SHARE = 20, 0.05
_APART = 10.0  # times as far from the median as any other reading; a skewed tail has no such gap
_DOMINANT = 0.15  # of all the readings' weighted distance from the median


class Outliers(NamedTuple):
    outcome: int
    number: int
    value: float  # of the farthest
    time: float
    share: float  # of the distance from the median


class Extremes(NamedTuple):
    """One outcome in one block."""

    n_readings: int
    distance: float
    farthest: np.ndarray  # [distance, weight, value, time; reading]


def find_extremes(records: np.ndarray, plan: Plan, medians: np.ndarray) -> list[Extremes]:
    reach, times = plan.bandwidths.max(), records["time"]
    inside = (times > plan.grid[0] - reach) & (times < plan.grid[-1] + reach)
    weights, found = reading_weights(records["count"]), []
    for values, median in zip(records["value"].T, medians, strict=True):
        distances = abs(values - median) * inside
        rows = np.argpartition(distances, -min(_FEW + 1, len(values)))[-_FEW - 1 :]
        farthest = np.array([each[rows] for each in (distances, weights, values, times)])
        total = float(np.einsum("i,i", distances, weights))
        found.append(Extremes(int(np.count_nonzero(inside)), total, farthest))
    return found


def dominant_readings(blocks: Sequence[list[Extremes]]) -> list[Outliers]:
    found = []
    for outcome, parts in enumerate(zip(*blocks, strict=True)):
        farthest = np.hstack([part.farthest for part in parts])
        few = min(_FEW, max(int(_FEW_SHARE * sum(part.n_readings for part in parts)), 1))
        distances, weights, values, times = farthest[:, np.lexsort(farthest[::-1])[: -few - 2 : -1]]
        # Where all the others are at the median, as with a rare event, there is no scale to go by.
        gaps = np.flatnonzero((distances[:-1] > _APART * distances[1:]) & (distances[1:] > 0))
        if len(gaps):
            number = int(gaps[-1]) + 1
            share = distances[:number] @ weights[:number] / sum(part.distance for part in parts)
            if share > _DOMINANT:
                found.append(Outliers(outcome, number, *map(float, (values[0], times[0], share))))
    return found
