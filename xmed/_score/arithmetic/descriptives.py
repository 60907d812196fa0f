"""The groups' quantiles over time, under overlap weights."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xmed._core.compiled import compiled_in_place
from xmed._score.arithmetic.design import Tile
from xmed._score.arithmetic.loops import Regressors
from xmed._study.arithmetic.bins import bins_of
from xmed._study.arithmetic.blocks import LEVELS
from xmed._study.arithmetic.propensity import population_weights
from xmed._study.arithmetic.terms import midranks

QUANTILE_CUTS = 2048
_MOST_TIMES = 24
_MOST_SCHEDULED = 12


@dataclass(frozen=True)
class CurveTimes:
    """A reading counts towards the two nearest times, in proportion to its nearness in rank."""

    times: np.ndarray
    place: np.ndarray  # [slot]: a fractional position among the times

    @classmethod
    def of(cls, cuts: np.ndarray, mass: np.ndarray, times: np.ndarray | None = None) -> CurveTimes:
        """By default at every scheduled time, or else at times with equal weights of readings.

        `cuts` are the periods' cut points, and `mass` [slot] the weight of the readings.
        """
        tau = midranks(mass)
        if times is None:
            size = int(np.clip(round(1.2 * round(mass.sum()) ** (1 / 3)), 3, _MOST_TIMES))
            times = cuts
            if len(times) > max(size, _MOST_SCHEDULED):
                reached = (np.cumsum(mass) / mass.sum())[1::2]
                picks = np.searchsorted(reached, (np.arange(size) + 0.5) / size - 1e-9)
                times = np.unique(times[picks.clip(max=len(times) - 1)])
        return cls(times, np.interp(tau, tau[bins_of(cuts, times)], np.arange(len(times))))

    def all_seen(self, mass: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """[time]: whether it is in every group's follow-up, and the nearest to readings of each.

        `mass` is [group, slot], and `first` and `last` are [group], the ends of follow-up.
        """
        nearest = np.rint(self.place).astype(np.int64)
        near = [np.bincount(nearest, own, len(self.times)) > 0 for own in mass]
        return np.all(near, axis=0) & (first.max() <= self.times) & (self.times <= last.min())


class Described(NamedTuple):
    """Sums over subjects."""

    histogram: np.ndarray  # [group, time, bin of value]
    subjects: np.ndarray  # [group, time]


def describe(tile: Tile, values: np.ndarray, curve: CurveTimes, cuts: np.ndarray) -> Described:
    """`values` is [reading], and `cuts` are the histogram's."""
    x, shape = tile.x, (len(tile.propensity), len(curve.times))
    overlap = population_weights(tile.propensity, tile.group)
    counts = np.zeros((*shape, 2 * len(cuts) + 1)), np.zeros(shape, np.int64)
    bins, last_seen = bins_of(cuts, values), np.full(len(curve.times), -1)
    _fill_histogram(x, curve.place, bins, tile.group, overlap, *counts, last_seen)
    return Described(*counts)


@dataclass(frozen=True)
class Descriptives:
    times: np.ndarray
    quantiles: np.ndarray  # [group, level, time]
    subjects: np.ndarray  # [group, time]

    @classmethod
    def of(cls, sums: Described, curve: CurveTimes, cuts: np.ndarray) -> Descriptives:
        return cls(curve.times, _quantile_curves(sums, cuts), sums.subjects)


@compiled_in_place
def _fill_histogram(
    x: Regressors,
    place: np.ndarray,
    bins: np.ndarray,
    group: np.ndarray,
    overlap: np.ndarray,
    histogram: np.ndarray,
    subjects: np.ndarray,
    last_seen: np.ndarray,
) -> None:
    for i in range(len(group)):
        for j in range(x.bounds[i], x.bounds[i + 1]):
            position = place[x.slots[j]]
            for at in range(int(position), int(position) + 2):
                share = 1 - abs(position - at)
                if share > 1e-9:
                    histogram[group[i], at, bins[j]] += share * overlap[i] * x.weights[j]
                    subjects[group[i], at] += last_seen[at] != i
                    last_seen[at] = i


def _quantile_curves(sums: Described, cuts: np.ndarray) -> np.ndarray:
    """[group, level, time]; NaN where a group has fewer than two subjects."""
    values = np.interp((np.arange(2 * len(cuts) + 1) - 1) / 2, np.arange(len(cuts)), cuts)
    running = np.cumsum(sums.histogram, axis=2)
    # A little less, so that rounding cannot decide between two readings that halve the weight.
    bins = [(running < level * (1 - 1e-9) * running[..., -1:]).sum(axis=2) for level in LEVELS]
    return np.where(sums.subjects[:, None] >= 2, values[np.stack(bins, axis=1)], np.nan)
