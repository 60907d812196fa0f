"""The functions of time that the model uses, all as one table of cubic pieces."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline

from xmed._core import buffers
from xmed._estimate.arithmetic import loops
from xmed._estimate.arithmetic.panel import Panel
from xmed._estimate.arithmetic.schedule import Schedule
from xmed._study.arithmetic.terms import midranks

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
        cls, schedule: Schedule, sample: Panel, n_trend: int, n_course: int, n_polynomials: int
    ) -> TimeBasis:
        """Scheduled visits have a term each, whatever `n_trend` and `n_course` are."""
        if schedule.scheduled:
            clock = Clock.of(schedule.span, float(np.mean(schedule.span)))
            knots, ranks = clock(schedule.visits), np.linspace(0, 1, len(schedule.visits))
            course_knots = clock(schedule.compared_visits)
            course, trend_knots = _hats(course_knots), clock(_stray_knots(schedule, sample))
            trend_has_course = True
        else:
            times, every_rank = _ranked(sample, schedule.span)
            picks = _even_picks(every_rank, _RANK_KNOTS)
            clock = Clock.of(
                schedule.span, np.median(times[picks[1:-1] if len(picks) > 2 else picks])
            )
            places = clock(times)
            knots, ranks = places[picks], every_rank[picks]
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

        breaks = np.unique(np.concatenate([knots, course_knots, trend_knots, random_knots]))
        nodes = (breaks[:, None] + np.diff(breaks, append=breaks[-1])[:, None] * _NODES).ravel()
        rank = np.interp(nodes, knots, ranks)
        parts = [
            legendre.legvander(2 * rank - 1, n_polynomials - 1),
            course(nodes),
            _hats(clock(schedule.visits))(nodes),
            natural_spline(trend_knots)(nodes),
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
        loops.evaluate_cubics(self.clock(times), self.breaks, self.cubics, out)
        return out


def natural_spline(knots: np.ndarray) -> Functions:
    """A term for each knot, constant outside them. Made of B-splines, to bear very uneven knots."""
    if len(knots) < 3:
        return _hats(knots)
    padded = np.concatenate([knots[[0, 0, 0]], knots, knots[[-1, -1, -1]]])
    weights = np.eye(len(knots) + 2)[:, 1:-1]
    first = (knots[1] - knots[0]) / (knots[2] - knots[0])
    last = (knots[-1] - knots[-2]) / (knots[-1] - knots[-3])
    weights[0, :2], weights[-1, -2:] = (1 + first, -first), (-last, 1 + last)  # no bend at the ends
    spline = BSpline.construct_fast(padded, np.ascontiguousarray(weights), 3)
    return lambda places: spline(places.clip(knots[0], knots[-1]))


def _hats(knots: np.ndarray) -> Functions:
    """For each knot, 1 there and 0 at the others, joined by straight lines."""

    def hats(places: np.ndarray) -> np.ndarray:
        columns = [np.interp(places, knots, own) for own in np.eye(len(knots))]
        return np.reshape(columns, (len(knots), len(places))).T

    return hats


def _ranked(sample: Panel, span: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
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


def _stray_knots(schedule: Schedule, sample: Panel) -> np.ndarray:
    """For a trend that bends between the visits."""
    strays = np.sort(sample.times[~np.isin(sample.times, schedule.visits)])
    if not len(strays):
        return strays
    size = int(np.clip(len(strays) // 5, 1, _STRAY_KNOTS))
    return np.union1d(
        schedule.visits, strays[(2 * np.arange(size) + 1) * len(strays) // (2 * size)]
    )
