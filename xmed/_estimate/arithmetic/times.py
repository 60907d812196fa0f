"""Time in the model: whether visits are scheduled, and the functions of time that it uses.

The *basis* is a row of functions for each reading's time. Ranges of its columns serve as the trend,
as the course of an effect, as polynomials for the covariates, and as the covariance's loadings.
They are indicators of the visits if these are scheduled, and natural cubic splines if not.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline

from xmed._core import buffers
from xmed._core.compiled import compiled_in_place
from xmed._study.arithmetic.blocks import Block
from xmed._study.arithmetic.terms import midranks
from xmed._study.arithmetic.times import MOST_VISITS, unblurred

MOST_AT_ENDS = 50  # subjects who mark where a group's follow-up starts or stops
_MOST_REPORTED = 6
_IN_WINDOWS = 0.95  # of the readings
_FEWEST_AT_VISIT = 2  # subjects of each group
_NEAR = 0.05  # of the follow-up
_MOSTLY = 2 / 3  # of the visits
_MOST_UNSEEN = 0.1  # of the follow-up's length, at either end, without a reading of some group


class Spells(NamedTuple):
    """Each subject's time in each group that it was ever in."""

    owner: np.ndarray
    group: np.ndarray
    first: np.ndarray
    last: np.ndarray

    @classmethod
    def of(cls, readings: Block, group: np.ndarray) -> Spells:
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


def at_visits(readings: Block, visits: np.ndarray) -> Block:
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
        cls, readings: Block, group: np.ndarray, n_groups: int, visits: np.ndarray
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

    @property
    def has_thin_visits(self) -> bool:
        """Whether some that are compared have too few subjects for a difference of their own."""
        if self.attendance is None:
            return False
        compared = np.isin(self.visits, self.compared_visits)
        return bool(self.attendance.subjects[:, compared].min() < _FEWEST_AT_VISIT)

    @classmethod
    def of_visits(
        cls, visits: np.ndarray, found: Attendance, exposure_changes: bool, switches: bool
    ) -> Schedule | None:
        """None if the groups keep different schedules.

        Where subjects are their own controls, a visit at which all are in one group is still used.
        If the group `switches` back and forth, and many visits are thin, they are compared too.
        """
        comparable = (found.subjects >= _FEWEST_AT_VISIT).all(axis=0)
        comparable &= found.exposure_ends.sum(axis=0) < 0
        mixed = found.subjects.all(axis=0)
        if switches and len(found.subjects) > 1 and comparable.sum() <= _MOSTLY * mixed.sum():
            comparable = mixed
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
        cls, ends: np.ndarray, sizes: np.ndarray, sample: Block, exposure_changes: bool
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


def _sides(sample: Block, ends: np.ndarray) -> list[tuple[np.ndarray, float]]:
    return [(sample.times, ends[0]), (-sample.times, ends[1])]


def n_visit_windows(times: np.ndarray) -> int:
    """The number of narrow windows that hold nearly all the readings; 0 if there are none."""
    times = np.sort(times)
    fewest, cuts = max(len(times) // 50, 10), np.argsort(-np.diff(times))[: 2 * MOST_VISITS]
    for count in range(len(cuts), 1, -1):
        runs = [run for run in np.split(times, np.sort(cuts[:count]) + 1) if len(run) >= fewest]
        if 3 <= len(runs) <= MOST_VISITS and sum(map(len, runs)) >= _IN_WINDOWS * len(times):
            widths = np.array([np.ptp(run) for run in runs])
            apart = np.array([later[0] - run[-1] for run, later in pairwise(runs)])
            if (apart > np.maximum(widths[1:], widths[:-1])).all() and np.median(widths) > 0:
                return len(runs)
    return 0


def reported_times(schedule: Schedule, sample: Block, year: float) -> np.ndarray:
    """The visits; or else a few round times among the bulk of the readings.

    A `year` is given if the times are dates, which count from 1970.
    """
    if schedule.scheduled:
        return schedule.compared_visits
    bulk = _time_quantiles(schedule, sample, np.array([0.02, 0.98]))
    if year and np.ptp(bulk) > _MOST_REPORTED * year:
        return (round_times(*(1970 + bulk / year)).round() - 1970) * year
    return round_times(*bulk)


def spread_of_times(sample: Block, start: float, stop: float) -> np.ndarray:
    """A hundred times that lie as the readings in this span do, with each subject counting once."""
    inside = (sample.times >= start) & (sample.times <= stop)
    if not inside.any():
        return np.empty(0)
    order = np.argsort(sample.times[inside])
    shares = np.cumsum(sample.weights[inside][order])
    places = np.searchsorted(shares, np.linspace(0.005, 0.995, 100) * shares[-1])
    return sample.times[inside][order][places]


def windows_around(times: np.ndarray, schedule: Schedule, sample: Block) -> np.ndarray:
    """[time, start or stop]: of the readings that count as made then."""
    if schedule.scheduled or not len(times):
        return np.column_stack([times, times])
    bulk = np.ptp(_time_quantiles(schedule, sample, np.array([0.02, 0.98])))
    return times[:, None] + np.array([-_NEAR, _NEAR]) * bulk


def round_times(low: float, high: float) -> np.ndarray:
    if low == high:
        return np.array([low])
    power = int(np.floor(np.log10((high - low) / _MOST_REPORTED)))
    for step in np.array([1, 2, 2.5, 5, 10, 20]) * 10.0**power:
        times = np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step
        if len(times) <= _MOST_REPORTED:
            break
    return np.round(times, 1 - power) + 0.0


def time_grid(schedule: Schedule, sample: Block) -> np.ndarray:
    """For curves: even in time, and finer where the readings crowd."""
    if schedule.scheduled:
        return schedule.compared_visits
    crowded = _time_quantiles(schedule, sample, np.linspace(0, 1, 26)[1:-1])
    return np.union1d(np.linspace(*schedule.compared, 25), crowded)


def _time_quantiles(schedule: Schedule, sample: Block, levels: np.ndarray) -> np.ndarray:
    inside = sample.between(*schedule.compared)
    return np.quantile(
        inside.times, levels * (1 - 1e-9), weights=inside.weights, method="inverted_cdf"
    )


# --- The functions of time that the model uses, all as one table of cubic pieces.

_RANDOM_KNOTS = np.linspace(0, 1, 3)  # in the rank of time
_RANK_KNOTS = 17
_STRAY_KNOTS = 8
_NODES = np.linspace(0, 1, 4)
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))

Functions = Callable[[np.ndarray], np.ndarray]


def trend_terms(n: int) -> int:
    return int(np.clip(n**0.4, 4, 30))


def course_terms(n: int) -> int:
    return int(np.clip(round(n**0.2), 3, 8))


@dataclass(frozen=True)
class Clock:
    """Time from 0 to 1, bent smoothly if the readings crowd towards one end.

    Splines in the rank of time would suit a long tail as well, but they cannot follow a smooth
    curve from one cluster of visits to the next.
    """

    start: float
    length: float
    bend: float = 1.0

    @classmethod
    def of(cls, span: tuple[float, float], middle: float) -> Clock:
        """`middle`, a typical time, is brought into the central half."""
        length = span[1] - span[0] or 1.0
        place = np.clip((middle - span[0]) / length, 1e-9, 1 - 1e-9)
        wanted = np.clip(place, 0.25, 0.75)
        return cls(span[0], length, place / (1 - place) * ((1 - wanted) / wanted))

    def __call__(self, times: ArrayLike) -> np.ndarray:
        place = ((np.asarray(times) - self.start) / self.length).clip(0, 1)
        return place if self.bend == 1 else place / (place + self.bend * (1 - place))


@dataclass(frozen=True)
class TimeBasis:
    """Its columns begin with polynomials in the rank of time, from the constant up."""

    clock: Clock
    breaks: np.ndarray  # on that clock
    cubics: np.ndarray  # [piece, power, column]; the last piece is constant
    n_polynomials: int
    course: range
    trend: range  # spans the course too, so the choice of reference cannot matter
    visits: range  # indicators; empty if visits are irregular
    random: range

    @classmethod
    def of(
        cls,
        schedule: Schedule,
        sample: Block,
        n_trend: int,
        n_course: int,
        n_polynomials: int,
        sharp_times: Sequence[float] = (),
        straight: bool = False,
    ) -> TimeBasis:
        """Scheduled visits have a term each, whatever `n_trend` and `n_course` are.

        So have the `sharp_times` among irregular ones, but only in the trend. A `straight` course
        is a line in time.
        """
        peaks = feet = np.empty(0)
        if schedule.scheduled:
            clock = Clock.of(schedule.span, float(np.mean(schedule.span)))
            knots, ranks = clock(schedule.visits), np.linspace(0, 1, len(schedule.visits))
            course_knots = np.unique(
                clock(schedule.compared if straight else schedule.compared_visits)
            )
            course, trend_knots = hats(course_knots), clock(_stray_knots(schedule, sample))
            trend_has_course = True
        else:
            times, every_rank = _ranked(sample, schedule.span)
            picks = _even_picks(every_rank, _RANK_KNOTS)
            clock = Clock.of(
                schedule.span, np.median(times[picks[1:-1] if len(picks) > 2 else picks])
            )
            clock, n_course = (replace(clock, bend=1.0), 2) if straight else (clock, n_course)
            places = clock(times)
            knots, ranks = places[picks], every_rank[picks]
            own = np.searchsorted(times, sharp_times)
            peaks, feet = (
                places[own],
                np.unique(places.take(own[:, None] + np.arange(-1, 2), mode="clip")),
            )
            course_knots = _course_knots(places, every_rank, clock(schedule.compared), n_course)
            course, trend_knots = (
                natural_spline(course_knots),
                places[_even_picks(every_rank, n_trend)],
            )
            trend_has_course = schedule.compared == schedule.span
            if trend_has_course:
                trend_knots = np.union1d(trend_knots, course_knots)
        random_knots = np.interp(_RANDOM_KNOTS, ranks, knots)
        n_polynomials = min(n_polynomials, len(knots))

        breaks = np.unique(np.concatenate([knots, course_knots, trend_knots, random_knots, feet]))
        nodes = (breaks[:, None] + np.diff(breaks, append=breaks[-1])[:, None] * _NODES).ravel()
        rank = np.interp(nodes, knots, ranks)
        parts = [
            legendre.legvander(2 * rank - 1, n_polynomials - 1),
            course(nodes),
            hats(clock(schedule.visits))(nodes),
            np.hstack(
                [natural_spline(trend_knots)(nodes), hats(feet)(nodes)[:, np.isin(feet, peaks)]]
            ),
            natural_spline(_RANDOM_KNOTS)(rank),
            rank[:, None],
        ]
        cubics = _TO_POWERS @ np.hstack(parts).reshape(len(breaks), len(_NODES), -1)
        at = np.cumsum([part.shape[1] for part in parts]).tolist()
        trend = range(at[1] if trend_has_course else at[0], at[3])
        columns = range(at[0], at[1]), trend, range(at[1], at[2]), range(at[3], at[4])
        return cls(clock, breaks, cubics, n_polynomials, *columns)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """[time, column]. The last column is the rank of time, from 0 to 1."""
        out = buffers.empty(len(times), self.cubics.shape[2])
        _evaluate_cubics(self.clock(times), self.breaks, self.cubics, out)
        return out


def natural_spline(knots: np.ndarray) -> Functions:
    """A term for each knot, constant outside them. Made of B-splines, to bear very uneven knots."""
    if len(knots) < 3:
        return hats(knots)
    padded = np.concatenate([knots[[0, 0, 0]], knots, knots[[-1, -1, -1]]])
    weights = np.eye(len(knots) + 2)[:, 1:-1]
    first = (knots[1] - knots[0]) / (knots[2] - knots[0])
    last = (knots[-1] - knots[-2]) / (knots[-1] - knots[-3])
    weights[0, :2], weights[-1, -2:] = (1 + first, -first), (-last, 1 + last)  # no bend at the ends
    spline = BSpline.construct_fast(padded, np.ascontiguousarray(weights), 3)
    return lambda places: spline(places.clip(knots[0], knots[-1]))


def hats(knots: np.ndarray) -> Functions:
    """For each knot, 1 there and 0 at the others, joined by straight lines."""

    def columns_at(places: np.ndarray) -> np.ndarray:
        columns = [np.interp(places, knots, own) for own in np.eye(len(knots))]
        return np.reshape(columns, (len(knots), len(places))).T

    return columns_at


def _ranked(sample: Block, span: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times, from end to end of the span; and their ranks, with subjects alike."""
    distinct, which = np.unique(np.append(sample.times, span), return_inverse=True)
    ranks = midranks(np.bincount(which, np.append(sample.weights, [1e-3, 1e-3])))
    return distinct, (ranks - ranks[0]) / (ranks[-1] - ranks[0])


def _even_picks(ranks: np.ndarray, most: int) -> np.ndarray:
    picks = np.arange(len(ranks))
    if len(ranks) <= most:
        return picks
    nearest = np.interp(np.linspace(0, 1, most), ranks, picks) + 0.5 - 1e-6
    return np.unique(nearest.astype(np.int64))


def _course_knots(places: np.ndarray, ranks: np.ndarray, ends: np.ndarray, size: int) -> np.ndarray:
    """Halfway between even in time and even in rank, so that none crowd where visits do."""
    inside = places[(places >= ends[0]) & (places <= ends[1])]
    if size == 1 or len(inside) <= size:
        return np.union1d(inside, ends)[: 1 if size == 1 else None]
    blend = places + ranks
    first, last = np.interp(ends, places, blend)
    inner = np.interp(np.linspace(first, last, size)[1:-1], blend, places)
    return np.concatenate([ends[:1], inner, ends[1:]])


def _stray_knots(schedule: Schedule, sample: Block) -> np.ndarray:
    """For a trend that bends between the visits."""
    strays = np.sort(sample.times[~np.isin(sample.times, schedule.visits)])
    if not len(strays):
        return strays
    size = int(np.clip(len(strays) // 5, 1, _STRAY_KNOTS))
    return np.union1d(
        schedule.visits, strays[(2 * np.arange(size) + 1) * len(strays) // (2 * size)]
    )


@compiled_in_place
def _evaluate_cubics(
    places: np.ndarray, breaks: np.ndarray, cubics: np.ndarray, out: np.ndarray
) -> None:
    """`cubics` is [piece, power, column], in a variable that runs from 0 to 1 in each piece."""
    for j in range(len(places)):
        piece = 0
        for at in range(len(breaks) - 1):  # counting has no branch to guess, unlike a search
            piece += breaks[at + 1] <= places[j]
        own, row, s = cubics[piece], out[j], 0.0
        if piece + 1 < len(breaks):
            s = (places[j] - breaks[piece]) / (breaks[piece + 1] - breaks[piece])
        for c in range(len(row)):
            row[c] = own[0, c] + s * (own[1, c] + s * (own[2, c] + s * own[3, c]))
