"""The effect of an exposure that starts and stays, by imputation.

    untreated readings:  y = own level + x b + error         x: the trend and the covariates
    treated readings:    effect = y - own level - x b

A level is a subject's, or a cluster's where its subjects come and go. Subtracting its untreated
means of y and x removes it. The effects are then regressed on *curves* of time and of the time
since the start. A second fit of the untreated readings adds *leads*, the last ones before a start,
as a check; and the treated values are regressed on the curves of time, for their means.

All five regressions are one linear system, A theta = m, in which A and m are sums over units. So
leaving out unit i moves theta by  -(A - A_i)^-1 (m_i - A_i theta),  which gives the jackknife.
That is too large where units are few, and with A for A - A_i it is too small. As CR2 does, the
errors go halfway.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise, starmap
from typing import NamedTuple

import numpy as np

from xmed._estimate.arithmetic.design import CovariateTerms
from xmed._estimate.arithmetic.reml import LeastSquares, independent_columns
from xmed._estimate.arithmetic.times import TimeBasis, hats, natural_spline
from xmed._study.arithmetic.blocks import Block, products

N_LEADS = 3
_FEWEST_STARTS = 4  # subjects or clusters
_MOSTLY_SEEN_BEFORE = 0.9  # of the treated subjects, for their own levels to serve
_MOST_STOPS = 0.05  # for each start. What follows a stop is neither treated nor untreated.
_MOSTLY_STAY = 0.85  # of the clusters that were seen in both groups
_LEAD_SHARE = 0.1  # of the follow-up: a cluster's lead, if there are no visits to count
_RIDGE = 1e-10  # relative; what no unit is left to tell then stays as it was


class Switches(NamedTuple):
    """Between two groups."""

    into: np.ndarray  # [group]: how often a subject moves there
    when: np.ndarray  # [the first reading after a move there, or minus the last before one; group]
    ever: np.ndarray  # [group]: subjects
    ends: np.ndarray  # [first time or minus the last, group, cluster]

    @classmethod
    def of(cls, readings: Block, n_clusters: int) -> Switches:
        group, ends = readings.exposure.astype(np.intp), np.full((2, 2, n_clusters), np.inf)
        ever = np.zeros((2, len(readings.counts)), bool)
        ever[group, readings.owner] = True
        for own, times in zip(ends, (readings.times, -readings.times), strict=True):
            if n_clusters:
                np.minimum.at(own, (group, readings.cluster[readings.owner]), times)
        moved, when = np.flatnonzero(readings.changes(group)), np.full((2, 2), np.inf)
        np.minimum.at(when[0], group[moved], readings.times[moved])
        np.minimum.at(when[1], group[moved], -readings.times[moved - 1])
        return cls(np.bincount(group[moved], minlength=2), when, ever.sum(axis=1), ends)


class Starts(NamedTuple):
    group: int  # which is entered and hardly ever left
    n_units: int  # subjects or clusters that were seen before their start and after it
    first: float  # the earliest of their starts
    of_clusters: np.ndarray | None  # [cluster]: each one's time, if the levels are theirs

    @classmethod
    def of(cls, found: Switches) -> Starts | None:
        """None if many stop, or if none is seen to wait once another has started, as in a trial."""
        for group in np.flatnonzero(found.into[::-1] <= _MOST_STOPS * found.into).tolist():
            firsts, lasts = found.ends[0, group], -found.ends[1, 1 - group]
            both = np.isfinite(firsts) & np.isfinite(lasts)
            stays = both & (lasts < firsts)
            come_and_go = found.into[group] < _MOSTLY_SEEN_BEFORE * found.ever[group]
            if come_and_go and stays.sum() >= max(_FEWEST_STARTS, _MOSTLY_STAY * both.sum()):
                first = firsts[stays].min()
                return (
                    cls(group, int(stays.sum()), first, firsts)
                    if lasts[stays].max() >= first
                    else None
                )
            if found.into[group] >= _FEWEST_STARTS and found.when[:, group].sum() <= 0:
                return cls(group, int(found.into[group]), found.when[0, group], None)
        return None

    def before(self, readings: Block) -> Block:
        return readings.where(self.time_since(readings) < 0)

    def time_since(self, readings: Block) -> np.ndarray:
        """[reading]: negative before the start, and minus infinity if there is none."""
        if self.of_clusters is not None:
            return readings.times - self.of_clusters[readings.cluster].repeat(readings.counts)
        treated = np.where(readings.exposure == self.group, readings.times, np.inf)
        starts = np.minimum.reduceat(treated, readings.bounds[:-1])
        return readings.times - starts.repeat(readings.counts)


class Curve(NamedTuple):
    """Functions of a time that add up to 1: indicators of the knots, or else a spline."""

    knots: np.ndarray
    is_discrete: bool

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return (hats if self.is_discrete else natural_spline)(self.knots)(times)


class ImputationRows(NamedTuple):
    """[reading, column]. The first columns of both are the same but for the weights."""

    weighted: np.ndarray  # x, leads and y if it is untreated; the curves if its effect is wanted
    plain: np.ndarray  # all of those; then the value with its level, the time and its square


@dataclass(frozen=True)
class ImputationDesign:
    starts: Starts
    basis: TimeBasis
    changing: CovariateTerms
    fixed: CovariateTerms
    visits: np.ndarray  # empty if they are irregular
    skipped: np.ndarray  # visits at which too few are untreated
    by_time: Curve  # only treated readings within its knots are used
    by_lag: Curve
    centre: float  # the values enter as (value - centre) / unit
    unit: float
    cluster_levels: np.ndarray | None = None  # [cluster; its readings, then means of x, leads, y]

    @cached_property
    def columns(self) -> dict[str, slice]:
        n_polynomials = self.basis.n_polynomials - (self.starts.of_clusters is None)
        widths = {
            "x": len(self.basis.trend) + self.changing.size + self.fixed.size * n_polynomials,
            "leads": N_LEADS,
            "y": 1,
            "by time": len(self.by_time.knots),
            "by lag": len(self.by_lag.knots),
            "value": 1,
            "time": 2,
        }
        ends = pairwise(accumulate(widths.values(), initial=0))
        return dict(zip(widths, starmap(slice, ends), strict=True))

    def leads(self, readings: Block, since: np.ndarray) -> np.ndarray:
        """[reading]: 1 at the last visit before a start, 2 at the one before it, and so on."""
        before, times = np.isfinite(since) & (since < 0), readings.times
        since = np.where(before, since, 0)
        if len(self.visits):
            middles = (self.visits[1:] + self.visits[:-1]) / 2
            steps = np.searchsorted(middles, times - since) - np.searchsorted(middles, times)
        elif self.starts.of_clusters is not None:
            steps = np.ceil(-since / (_LEAD_SHARE * self.basis.clock.length))
        else:
            ends = readings.bounds[:-1] + np.add.reduceat(before, readings.bounds[:-1], dtype=int)
            steps = ends.repeat(readings.counts) - np.arange(len(times))
        return before * steps

    def with_levels(self, readings: Block, since: np.ndarray) -> np.ndarray:
        """A 1 if the reading is untreated; then x, the leads and y."""
        basis, own_level = self.basis(readings.times), self.starts.of_clusters is None
        polynomials = basis[:, int(own_level) : self.basis.n_polynomials]
        fixed = (term.repeat(readings.counts) for term in self.fixed.columns(readings.fixed))
        return np.column_stack(
            [
                since < 0,
                basis[:, self.basis.trend],
                *self.changing.columns(readings.changing),
                *(term[:, None] * polynomials for term in fixed),
                self.leads(readings, since)[:, None] == np.arange(1, N_LEADS + 1),
                (readings.values - self.centre) / self.unit,
            ]
        )

    def untreated_sums(self, readings: Block) -> np.ndarray:
        """[subject, column of `cluster_levels`], weighted."""
        columns = self.with_levels(readings, self.starts.time_since(readings))
        return products(readings.bounds, columns[:, :1], columns)[:, 0] * readings.weight[:, None]

    def rows(self, readings: Block) -> ImputationRows:
        since, times = self.starts.time_since(readings), readings.times
        columns = self.with_levels(readings, since)
        untreated = columns[:, :1]
        if self.cluster_levels is None:
            levels = as_levels(products(readings.bounds, untreated, columns)[:, 0])
        else:
            levels = self.cluster_levels[readings.cluster]
        levels = levels.repeat(readings.counts, axis=0)
        wanted = (readings.exposure == self.starts.group) & (levels[:, 0] > 0)
        wanted &= ~np.isin(times, self.skipped)
        wanted &= (times >= self.by_time.knots[0]) & (times <= self.by_time.knots[-1])
        weight = readings.weight.repeat(readings.counts)
        share = weight * wanted
        if not len(self.visits):  # subjects then count alike, however often they were seen
            share /= np.bincount(readings.owner, wanted).clip(min=1)[readings.owner]
        own = columns[:, 1:] - levels[:, 1:]
        curves = np.hstack([self.by_time(times), self.by_lag(since.clip(min=0))])
        lag = times - self.by_time.knots[0]
        return ImputationRows(
            np.hstack([own * untreated * weight[:, None], curves * share[:, None]]),
            np.column_stack([own, curves, columns[:, -1], lag, lag**2]),
        )


def as_levels(sums: np.ndarray) -> np.ndarray:
    """Means in place of all sums but the first, which is their weight."""
    return np.hstack([sums[:, :1], sums[:, 1:] / sums[:, :1].clip(min=1e-300)])


@dataclass(frozen=True)
class System:
    """Which of the sums of the weighted rows times the plain ones make up A and m."""

    blocks: dict[str, slice]  # of theta
    terms: np.ndarray  # [coefficient]: its column
    responses: np.ndarray  # [coefficient]: the column that its regression explains
    enters: np.ndarray  # [equation, coefficient] of bool
    leads: np.ndarray  # those that can be told from the levels, numbered from 1
    matrix: np.ndarray  # A
    theta: np.ndarray

    @classmethod
    def of(cls, sums: np.ndarray, columns: dict[str, slice]) -> System | None:
        """None if the untreated readings cannot predict the treated ones."""
        at = {name: np.arange(own.start, own.stop) for name, own in columns.items()}
        [y], [value], n_x = at["y"], at["value"], len(at["x"])
        kept = independent_columns(sums[:y, :y])
        x, curves = kept[kept < n_x], sums[columns["by time"]]
        weights = curves[:, columns["by time"]].sum(axis=1, keepdims=True)
        wanted = curves[:, :n_x] / np.where(weights, weights, 1)
        gram = sums[np.ix_([*at["x"], y], [*at["x"], y])]
        if not len(x) or not curves.any() or not LeastSquares.of(gram, x).can_estimate(wanted):
            return None
        parts = {"fit": x, "check": kept, "by time": at["by time"], "by lag": at["by lag"]}
        parts["means"] = at["by time"]
        ends = pairwise(accumulate(map(len, parts.values()), initial=0))
        blocks = dict(zip(parts, starmap(slice, ends), strict=True))
        terms = np.hstack([*parts.values()])
        enters, responses = np.zeros((len(terms),) * 2, bool), np.full(len(terms), y)
        for name, own in blocks.items():
            enters[own, blocks["fit"]] = name in ("by time", "by lag")
            enters[own, own] = True
        responses[blocks["means"]] = value
        matrix = sums[np.ix_(terms, terms)] * enters
        matrix += np.diag(_RIDGE * matrix.diagonal() + 1e-30 * matrix.max())
        theta = np.linalg.solve(matrix, sums[terms, responses])
        return cls(blocks, terms, responses, enters, kept[kept >= n_x] - n_x + 1, matrix, theta)

    def contrasts(self, block: str, rows: np.ndarray) -> np.ndarray:
        """`rows` weigh the last coefficients of the block."""
        stop = self.blocks[block].stop
        return np.pad(rows, [(0, 0), (stop - rows.shape[1], len(self.theta) - stop)])

    def corrected_moves(self, sums: np.ndarray) -> np.ndarray:
        """[unit, coefficient], from each unit's own sums."""
        own = sums[:, self.terms[:, None], self.terms] * self.enters
        scores = sums[:, self.terms, self.responses] - own @ self.theta
        exact = np.linalg.solve(self.matrix - own, scores[..., None])[..., 0]
        return (exact + np.linalg.solve(self.matrix, scores.T).T) / -2

    def scores(self, rows: ImputationRows, bounds: np.ndarray) -> np.ndarray:
        """[subject, equation]: m_i - A_i theta."""
        found = []
        for own in self.blocks.values():
            fitted = rows.plain[:, self.terms] @ (self.theta * self.enters[own.start])
            left = rows.plain[:, self.responses[own.start]] - fitted
            found.append(products(bounds, left[:, None], rows.weighted[:, self.terms[own]])[:, 0])
        return np.hstack(found)


class Spread(NamedTuple):
    """Sums over units, of how far leaving each out moves some contrasts."""

    covariance: np.ndarray
    fourths: np.ndarray

    @classmethod
    def of(cls, moves: np.ndarray) -> Spread:
        return cls(moves.T @ moves, np.square(moves * moves).sum(axis=0))

    def df(self, n_units: int) -> np.ndarray:
        """Of n like normal moves, 3 (sum of squares)^2 / (sum of fourth powers) is about n + 2."""
        alike = 3 * self.covariance.diagonal() ** 2 / self.fourths.clip(min=1e-300) - 2
        return (alike.clip(max=n_units) - 1).clip(min=min(2, n_units - 1))
