"""The functions of time that the model uses, all as one table of cubic pieces."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy.interpolate import BSpline

from xmed._stats.estimate import loops
from xmed._stats.estimate.panel import Panel
from xmed._stats.estimate.schedule import Schedule
from xmed._stats.terms import midranks

RANDOM_TERMS = 3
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
class TimeBasis:
    """Its columns begin with polynomials in the rank of time, from the constant up."""

    breaks: np.ndarray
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
        """Scheduled visits have a term each, unless `n_course` is 1: a course that is constant."""
        if schedule.scheduled:
            knots, ranks = schedule.visits, np.linspace(0, 1, len(schedule.visits))
        else:
            knots, ranks = _quantiles(sample.times, sample.weights, schedule.span, _RANK_KNOTS)

        def rank(times: np.ndarray) -> np.ndarray:
            return np.interp(times, knots, ranks)

        def in_rank(start: float, stop: float, size: int) -> tuple[Functions, np.ndarray]:
            """A spline in the rank, constant outside its span; and the times of its knots."""
            places = np.linspace(*rank(np.array([start, stop])), size if stop > start else 1)
            spline = natural_spline(places)
            return lambda times: spline(rank(times)), np.interp(places, ranks, knots)

        if schedule.scheduled:
            course_knots = schedule.compared_visits[: 1 if n_course == 1 else None]
            course, trend_knots = _hats(course_knots), _stray_knots(schedule, sample)
        else:
            course, course_knots = in_rank(*schedule.compared, min(n_course, len(knots)))
            trend_knots = _quantiles(sample.times, sample.weights, schedule.span, n_trend)[0]
        random, random_knots = in_rank(*schedule.span, RANDOM_TERMS)
        n_polynomials = min(n_polynomials, len(knots))

        breaks = np.unique(np.concatenate([knots, course_knots, trend_knots, random_knots]))
        times = (breaks[:, None] + np.diff(breaks, append=breaks[-1])[:, None] * _NODES).ravel()
        parts = [
            legendre.legvander(2 * rank(times) - 1, n_polynomials - 1),
            course(times),
            _hats(schedule.visits)(times),
            natural_spline(trend_knots)(times),
            random(times),
            rank(times)[:, None],
        ]
        cubics = _TO_POWERS @ np.hstack(parts).reshape(len(breaks), len(_NODES), -1)
        at = np.cumsum([part.shape[1] for part in parts]).tolist()
        trend = range(at[1] if schedule.scheduled else at[0], at[3])
        columns = range(at[0], at[1]), trend, range(at[1], at[2]), range(at[3], at[4])
        return cls(breaks, cubics, n_polynomials, *columns)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """[time, column]. The last column is the rank of time, from 0 to 1."""
        piece = (np.searchsorted(self.breaks, times, "right") - 1).clip(min=0)
        widths = np.diff(self.breaks, append=np.inf)
        out = np.empty((len(times), self.cubics.shape[2]))
        loops.evaluate_cubics(piece, (times - self.breaks[piece]) / widths[piece], self.cubics, out)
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


def _quantiles(
    times: np.ndarray, weights: np.ndarray, span: tuple[float, float], most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Times that are evenly spaced in rank, from end to end of the span; and their ranks."""
    distinct, which = np.unique(np.append(times, span), return_inverse=True)
    ranks = midranks(np.bincount(which, np.append(weights, [1e-3, 1e-3])))
    ranks, picks = (ranks - ranks[0]) / (ranks[-1] - ranks[0]), np.arange(len(distinct))
    if len(distinct) > most:
        nearest = np.interp(np.linspace(0, 1, most), ranks, picks) + 0.5 - 1e-6
        picks = np.unique(nearest.astype(np.int64))
    return distinct[picks], ranks[picks]


def _stray_knots(schedule: Schedule, sample: Panel) -> np.ndarray:
    """For a trend that bends between the visits."""
    strays = np.sort(sample.times[~np.isin(sample.times, schedule.visits)])
    if not len(strays):
        return strays
    size = int(np.clip(len(strays) // 5, 1, _STRAY_KNOTS))
    return np.union1d(
        schedule.visits, strays[(2 * np.arange(size) + 1) * len(strays) // (2 * size)]
    )
