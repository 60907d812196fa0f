"""The design check: whether the groups differ in how often and when they were measured."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xmed._core.splitmix import random_words
from xmed._med.arithmetic.records import Sample, column, subject_bounds, units_in
from xmed._med.engines.draws import Strata
from xmed._med.engines.windows import Plan
from xmed._study.arithmetic.blocks import weighted_quantiles

# A difference counts when it is too large for chance and large enough to matter.
_CHANCE, _RARE_CHANCE = 0.003, 0.0001
_SPARSITY_DIFFERENCE = 0.25  # in the mean of 1/N, relative to everyone's
_TIME_DIFFERENCE = 0.05  # in the mean visit time as a share of the domain, or in its mean rank
_SPREAD_DIFFERENCE = 0.04  # in the visits' mean distance from the middle of the domain
_END_DIFFERENCE = 0.1  # in the mean time of the first or last visit, as a share of the domain
_SCARCE = 0.25  # of the subjects that a group should have before or after some time
_SHARE_DIFFERENCE = 0.001  # of the labels' variance, that strata explain
_ENOUGH_SUBJECTS = 200_000  # of a group
_STEPS = 100  # of the domain, at which follow-up is compared


@dataclass(frozen=True)
class DesignCheck:
    mean_time: np.ndarray  # [group]
    visits_differ: bool = False
    times_differ: bool = False
    times_clearly_differ: bool = False
    ends_differ: bool = False

    @property
    def verdict(self) -> str:
        differences = {"visit counts": self.visits_differ, "visit times": self.times_differ}
        found = " and ".join(name for name, differs in differences.items() if differs)
        found = found or "first or last visits" * self.ends_differ
        return f"{found} differ" if found else "similar visits"

    @property
    def differs(self) -> bool:
        return self.visits_differ or self.times_differ or self.ends_differ


@dataclass(frozen=True)
class TimeScale:
    """Two maps of the domain onto [0, 1]: by length, and by the share of visits."""

    start: float
    span: float
    landmarks: np.ndarray
    ranks: np.ndarray

    @classmethod
    def of(cls, plan: Plan, sample: Sample) -> TimeScale:
        start, span = plan.grid[0], (plan.grid[-1] - plan.grid[0]) or plan.bandwidths.max()
        levels = np.linspace(0, 1, 9)
        places = np.clip((sample.times - start) / span, 0, 1)
        quantiles = weighted_quantiles(places, sample.weights, levels)
        landmarks, which = np.unique(quantiles, return_inverse=True)
        return cls(start, span, landmarks, np.bincount(which, levels) / np.bincount(which))


class Visits(NamedTuple):
    """Numbers for each subject, but for `time_sums`. Times are shares of the domain."""

    group: np.ndarray
    stratum: np.ndarray
    sparsity: np.ndarray
    mean: np.ndarray
    spread: np.ndarray
    mean_rank: np.ndarray
    steps_before: np.ndarray  # whole steps of the domain before the first visit
    steps_after: np.ndarray
    time_sums: np.ndarray  # [group]


def describe_visits(
    records: np.ndarray, scale: TimeScale, strata: Strata, sizes: np.ndarray
) -> Visits:
    """Without strata, only for some subjects of a group so large that more would add nothing."""
    bounds, times = subject_bounds(records), column(records, "time")
    starts, shares = bounds[:-1], 1 / np.diff(bounds)
    group, place = records["group"][starts], np.clip((times - scale.start) / scale.span, 0, 1)

    def mean(numbers: np.ndarray) -> np.ndarray:
        return np.add.reduceat(numbers, starts) * shares

    def steps(share: np.ndarray) -> np.ndarray:
        return (share * _STEPS + 1e-6).astype(np.uint8)

    stratum, kept = np.empty(0, np.int32), np.ones(len(starts), bool)
    if strata.repeats.sum() > 1:
        stratum = strata.stratum_of(units_in(records)[starts]).astype(np.int32)
    elif sizes.max() > _ENOUGH_SUBJECTS:
        words = random_words(np.zeros(1, np.uint64), records["subject"][starts].astype(np.uint64))
        kept = words / 2.0**64 < (_ENOUGH_SUBJECTS / sizes)[group]
    ranks = np.interp(place, scale.landmarks, scale.ranks)
    features = shares, mean(place), mean(abs(place - 0.5)), mean(ranks)
    return Visits._make(
        [
            group[kept].astype(np.int8),
            stratum,
            *(each[kept].astype(np.float32) for each in features),
            steps(np.minimum.reduceat(place, starts))[kept],
            steps(1 - np.maximum.reduceat(place, starts))[kept],
            np.bincount(group, mean(times), strata.members.shape[1]),
        ]
    )


def check_design(blocks: Sequence[Visits], sizes: np.ndarray) -> DesignCheck:
    def whole(name: str) -> np.ndarray:  # one at a time, as there may be millions of subjects
        return np.concatenate([getattr(block, name) for block in blocks])

    group = whole("group")
    groups = _Groups(group, np.bincount(group, minlength=len(sizes)), whole("stratum"))
    sparsity = whole("sparsity")
    visits_differ = groups.chance(sparsity, _SPARSITY_DIFFERENCE * sparsity.mean()) < _CHANCE
    del sparsity
    chance = min(
        groups.chance(whole("mean"), _TIME_DIFFERENCE),
        groups.chance(whole("spread"), _SPREAD_DIFFERENCE),
    )
    clearly = (
        chance < _RARE_CHANCE
        or groups.chance(whole("mean_rank"), _TIME_DIFFERENCE) < _RARE_CHANCE
        or groups.one_is_scarce(whole("steps_before"))
        or groups.one_is_scarce(whole("steps_after"))
    )
    # A small group that all leave early is too few for the checks above.
    ends_differ = any(
        groups.chance(whole(name), _END_DIFFERENCE * _STEPS) < _RARE_CHANCE
        for name in ("steps_before", "steps_after")
    )
    mean_time = np.sum([block.time_sums for block in blocks], axis=0) / sizes
    return DesignCheck(mean_time, visits_differ, clearly or chance < _CHANCE, clearly, ends_differ)


@dataclass(frozen=True)
class _Groups:
    group: np.ndarray
    sizes: np.ndarray
    stratum: np.ndarray  # empty if there is one

    def chance(self, feature: np.ndarray, limit: float) -> float:
        """The p-value of an analysis of variance within strata; 1 for means within `limit`."""
        residual = feature.astype(np.float64)
        residual -= self._stratum_means(residual)
        sums = [residual[self.group == index].sum() for index in range(len(self.sizes))]
        means = np.array(sums) / self.sizes
        if np.ptp(means) <= limit:
            return 1.0
        from scipy.special import chdtrc

        n_strata = self.stratum.max(initial=0) + 1
        variance = np.einsum("i,i", residual, residual) / (len(residual) - n_strata)
        return float(chdtrc(len(self.sizes) - 1, self.sizes @ means**2 / variance))

    def one_is_scarce(self, steps: np.ndarray) -> bool:
        """Whether a group all but lacks among the subjects seen within some steps of an end."""
        near_end = steps < _STEPS
        steps, group = steps[near_end], self.group[near_end]
        for index in range(len(self.sizes)):
            share = self._stratum_means(self.group == index)
            shares = share[near_end] if len(self.stratum) else None
            expected = np.bincount(steps, shares, _STEPS).cumsum() * (
                share if shares is None else 1
            )
            found = np.bincount(steps[group == index], minlength=_STEPS).cumsum()
            # A count of zero has a chance of about exp(-expected), and more is likelier.
            suspects = (found < _SCARCE * expected) & (expected > -np.log(_RARE_CHANCE) / 2)
            if suspects.any():
                from scipy.special import bdtr

                seen = np.bincount(steps, minlength=_STEPS).cumsum()[suspects]
                shares = np.minimum(expected[suspects] / seen, 1)
                if bdtr(found[suspects], seen, shares).min() < _RARE_CHANCE / len(self.sizes):
                    return True
        return False

    def _stratum_means(self, feature: np.ndarray) -> np.ndarray:
        if not len(self.stratum):
            return feature.mean()
        return (np.bincount(self.stratum, feature) / np.bincount(self.stratum))[self.stratum]


def shares_differ(strata: Strata) -> bool:
    """Whether the groups' shares differ between strata: beyond chance, and by enough to matter."""
    n_strata, totals = int(strata.repeats.sum()), strata.repeats @ strata.members
    if n_strata == 1:
        return False
    from scipy.special import chdtrc

    expected = np.outer(strata.sizes, totals / totals.sum())
    pearson = strata.repeats @ (np.square(strata.members - expected) / expected).sum(axis=1)
    df = (n_strata - 1) * (len(totals) - 1)
    return bool(chdtrc(df, pearson) < _CHANCE and pearson - df > _SHARE_DIFFERENCE * totals.sum())


# --- Readings that lie so far out that they decide the result, as a mistyped value does.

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
    weights, found = records["weight"], []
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
