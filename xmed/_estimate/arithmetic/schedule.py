"""Whether visits are scheduled, and at which times the groups can be compared."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xmed._estimate.arithmetic.panel import Panel
from xmed._study.arithmetic.scheduled_visits import unblurred

MOST_AT_ENDS = 50  # subjects who mark where a group's follow-up starts or stops
_MOST_REPORTED = 6
_FEWEST_AT_VISIT = 2  # subjects of each group
_MOST_UNSEEN = 0.1  # of the follow-up's length, at either end, without a reading of some group


class Spells(NamedTuple):
    """Each subject's time in each group that it was ever in."""

    owner: np.ndarray
    group: np.ndarray
    first: np.ndarray
    last: np.ndarray

    @classmethod
    def of(cls, readings: Panel, group: np.ndarray) -> Spells:
        first, last = readings.bounds[:-1], readings.bounds[1:] - 1
        if readings.changes(group).any():
            keys = readings.owner * (group.max() + 1) + group
            first = np.unique(keys, return_index=True)[1]
            last = len(keys) - 1 - np.unique(keys[::-1], return_index=True)[1]
        owner = np.searchsorted(readings.bounds, first, "right") - 1
        return cls(owner, group[first], readings.times[first], readings.times[last])

    def ends(self, n_groups: int) -> np.ndarray:
        """[first or last, group, place]: the earliest starts, and minus the latest stops."""
        ends = np.full((2, n_groups, MOST_AT_ENDS), np.inf)
        for side, times in enumerate((self.first, -self.last)):
            for group in range(n_groups):
                own = np.sort(times[self.group == group])[:MOST_AT_ENDS]
                ends[side, group, : len(own)] = own
        return ends


def merge_ends(*ends: np.ndarray) -> np.ndarray:
    return np.sort(np.concatenate(ends, axis=2), axis=2)[..., :MOST_AT_ENDS]


def at_visits(readings: Panel, visits: np.ndarray) -> Panel:
    return replace(readings, times=unblurred(readings.times, visits))


class Attendance(NamedTuple):
    """Who came to each of the likely visits."""

    subjects: np.ndarray  # [group, visit]
    together: np.ndarray  # [visit, visit]: subjects who came to both
    readings: np.ndarray  # [visit]
    strays: np.ndarray  # [visit]: readings after it and before the next
    exposure_ends: np.ndarray  # [2, visit]: the least, and minus the greatest

    @classmethod
    def of(
        cls, readings: Panel, group: np.ndarray, n_groups: int, visits: np.ndarray
    ) -> Attendance:
        visit = np.searchsorted(visits, readings.times, "right") - 1
        on_time, size = visits[visit] == readings.times, len(visits)
        strays = np.bincount(visit[~on_time & (visit >= 0)], minlength=size)
        visit, exposure = visit[on_time], readings.exposure[on_time]
        came = np.zeros((n_groups, len(readings.counts), size), bool)
        came[group[on_time], readings.owner[on_time], visit] = True
        seen, ends = came.max(axis=0).astype(float), np.full((2, size), np.inf)
        np.minimum.at(ends[0], visit, exposure)
        np.minimum.at(ends[1], visit, -exposure)
        return cls(
            came.sum(axis=1), seen.T @ seen, np.bincount(visit, minlength=size), strays, ends
        )


@dataclass(frozen=True)
class Schedule:
    span: tuple[float, float]  # of the readings that are used
    compared: tuple[float, float]  # narrower only if the exposure changes within subjects
    visits: np.ndarray  # empty if they are irregular
    compared_visits: np.ndarray
    attendance: Attendance | None = None  # at `visits`

    @property
    def scheduled(self) -> bool:
        return len(self.visits) > 0

    @property
    def n_strays(self) -> int:
        return 0 if self.attendance is None else int(self.attendance.strays.sum())

    @classmethod
    def of_visits(
        cls, visits: np.ndarray, found: Attendance, exposure_changes: bool
    ) -> Schedule | None:
        """None if the groups keep different schedules.

        Where subjects are their own controls, a visit at which all are in one group is still used.
        """
        comparable = (found.subjects >= _FEWEST_AT_VISIT).all(axis=0)
        comparable &= found.exposure_ends.sum(axis=0) < 0
        if not comparable.any():
            return None
        first, last = np.flatnonzero(comparable | exposure_changes)[[0, -1]]
        used = slice(first, last + 1)
        if (
            not exposure_changes
            and 2 * found.readings[comparable].sum() < found.readings[used].sum()
        ):
            return None
        found = Attendance(
            found.subjects[:, used],
            found.together[used, used],
            found.readings[used],
            np.append(found.strays[first:last], 0),
            found.exposure_ends[:, used],
        )
        compared = visits[comparable]
        span = visits[first], visits[last]
        return cls(span, (compared[0], compared[-1]), visits[used], compared, found)

    @classmethod
    def irregular(
        cls, ends: np.ndarray, sizes: np.ndarray, sample: Panel, exposure_changes: bool
    ) -> Schedule | None:
        """None if the groups have no follow-up in common. `sizes` are their numbers of subjects.

        A few stragglers do not extend a group's follow-up. An end is cut only if more lies beyond
        it than chance would leave, so that groups that are followed alike keep all their readings.
        Even a few readings are cut if they lie far past some group's last, for the difference there
        would be a guess, and would swamp the average and the slope.
        """
        whole, all_seen = ends[..., 0].min(axis=1), ends[..., 0].max(axis=1)
        uncut = np.where(all_seen - whole > _MOST_UNSEEN * -whole.sum(), all_seen, whole)
        common = ends[:, np.arange(len(sizes)), (sizes // 100).clip(2, MOST_AT_ENDS) - 1].max(
            axis=1
        )
        beyond = [sample.weights[times < end].sum() for times, end in _sides(sample, common)]
        by_chance = 0.02 + 8 / (sizes.min() * np.median(sample.counts))
        cut = np.array(beyond) > min(by_chance, 0.4) * len(sample.counts)
        start, stop = np.where(cut & (len(sizes) > 1), common, uncut) * [1, -1]
        if start >= stop:
            return None
        span = (whole[0], -whole[1]) if exposure_changes else (start, stop)
        return cls(span, (start, stop), np.empty(0), np.empty(0))


def _sides(sample: Panel, ends: np.ndarray) -> list[tuple[np.ndarray, float]]:
    return [(sample.times, ends[0]), (-sample.times, ends[1])]


def reported_times(schedule: Schedule, sample: Panel) -> np.ndarray:
    """The visits; or else a few round times among the bulk of the readings."""
    if schedule.scheduled:
        return schedule.compared_visits
    low, high = _time_quantiles(schedule, sample, np.array([0.02, 0.98]))
    if low == high:
        return np.array([low])
    power = int(np.floor(np.log10((high - low) / _MOST_REPORTED)))
    for step in np.array([1, 2, 2.5, 5, 10, 20]) * 10.0**power:
        times = np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step
        if len(times) <= _MOST_REPORTED:
            break
    return np.round(times, 1 - power) + 0.0


def time_grid(schedule: Schedule, sample: Panel) -> np.ndarray:
    """For curves: even in time, and finer where the readings crowd."""
    if schedule.scheduled:
        return schedule.compared_visits
    crowded = _time_quantiles(schedule, sample, np.linspace(0, 1, 26)[1:-1])
    return np.union1d(np.linspace(*schedule.compared, 25), crowded)


def _time_quantiles(schedule: Schedule, sample: Panel, levels: np.ndarray) -> np.ndarray:
    inside = sample.between(*schedule.compared)
    return np.quantile(
        inside.times, levels * (1 - 1e-9), weights=inside.weights, method="inverted_cdf"
    )
