"""What the adjustment does: the groups' quantiles and covariates under overlap weights."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xmed._core.compiled import compiled_in_place
from xmed._score.arithmetic.design import Tile
from xmed._score.arithmetic.loops import Regressors
from xmed._score.arithmetic.periods import bins_of
from xmed._study.arithmetic.blocks import LEVELS
from xmed._study.arithmetic.propensity import overlap_weights
from xmed._study.arithmetic.terms import Coding, LevelCoding, NumberCoding, Terms, midranks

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
    balance: np.ndarray  # [covariate], of objects: each one's `_balance_sums`


def describe(
    tile: Tile, terms: Terms, values: np.ndarray, curve: CurveTimes, cuts: np.ndarray
) -> Described:
    """`values` is [reading], and `cuts` are the histogram's."""
    x, shape = tile.x, (len(tile.propensity), len(curve.times))
    overlap = overlap_weights(tile.propensity, tile.group)
    counts = np.zeros((*shape, 2 * len(cuts) + 1)), np.zeros(shape, np.int64)
    bins, last_seen = bins_of(cuts, values), np.full(len(curve.times), -1)
    _fill_histogram(x, curve.place, bins, tile.group, overlap, *counts, last_seen)
    balance = (
        _balance_sums(coding, column, tile.group, overlap, shape[0])
        for coding, column in zip(terms.codings, tile.covariates, strict=True)
    )
    return Described(*counts, np.fromiter(balance, object))


@dataclass(frozen=True)
class Descriptives:
    times: np.ndarray
    quantiles: np.ndarray  # [group, level, time]
    subjects: np.ndarray  # [group, time]
    balance: list[Balance]

    @classmethod
    def of(cls, sums: Described, terms: Terms, curve: CurveTimes, cuts: np.ndarray) -> Descriptives:
        balance = list(map(Balance.of, terms.codings, sums.balance))
        return cls(curve.times, _quantile_curves(sums, cuts), sums.subjects, balance)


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


def _balance_sums(
    coding: Coding, column: np.ndarray, group: np.ndarray, weights: np.ndarray, n_groups: int
) -> np.ndarray:
    """Of one covariate: [before or after, group, power from 0 to 2, the number or each level]."""
    sums = []
    for weight in (np.ones(len(group)), weights):
        if isinstance(coding, LevelCoding):
            size = coding.term.max() + 2
            index = group * size + coding.levels(column)
            mass = np.bincount(index, weight, n_groups * size).reshape(n_groups, size)
            powers = [np.broadcast_to(mass.sum(axis=1, keepdims=True), mass.shape), mass, mass]
        else:
            centred = column - coding.centre
            terms = weight, weight * centred, weight * centred**2
            powers = [np.bincount(group, term, n_groups)[:, None] for term in terms]
        sums.append(np.stack(powers, axis=1))
    return np.array(sums)


@dataclass(frozen=True)
class Balance:
    """Of one covariate, before and after weighting."""

    means: np.ndarray  # [before or after, group]; of a categorical one, the share at `code`
    differences: np.ndarray  # [before or after]: the widest between two groups, in SDs
    code: int | None  # the level that differed most; -1 for the rare ones together

    @classmethod
    def of(cls, coding: Coding, sums: np.ndarray) -> Balance:
        means, squares = (sums[:, :, power] / sums[:, :, 0] for power in (1, 2))
        deviation = np.sqrt((squares[0] - means[0] ** 2).clip(min=0).mean(axis=0))
        gaps = np.ptp(means, axis=1)
        if isinstance(coding, NumberCoding) and len(coding.knots) == 1:
            gaps[:] = 0  # a constant, but for rounding
        differences = gaps / deviation.clip(min=1e-6 * gaps[0] + 1e-300)
        worst = int(np.round(differences[0], 9).argmax())
        if not isinstance(coding, LevelCoding):
            return cls(means[..., worst] + coding.centre, differences[:, 0], None)
        codes = np.flatnonzero((coding.term == worst - 1) & ~coding.rare)
        pooled = (coding.rare & (coding.term == worst - 1)).any()
        return cls(means[..., worst], differences.max(axis=1), -1 if pooled else int(codes[0]))
