"""The passes and the summaries of an estimate by imputation."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from xmed._core.errors import NotTestableError
from xmed._core.exchange import Dealt
from xmed._core.jobs import Reduction, add, add_fields
from xmed._estimate.arithmetic import inference
from xmed._estimate.arithmetic.design import Exposure
from xmed._estimate.arithmetic.imputation import (
    Curve,
    ImputationDesign,
    ImputationRows,
    Spread,
    System,
    as_levels,
)
from xmed._estimate.arithmetic.times import (
    MOST_AT_ENDS,
    TimeBasis,
    course_terms,
    round_times,
    trend_terms,
)
from xmed._estimate.design import covariate_terms
from xmed._estimate.readings import ModelData, SubjectRows
from xmed._estimate.result import Contrast, Curves, EstimateRow, JointTest, Means
from xmed._estimate.summaries import Estimates, RowPlaces, subjects_at
from xmed._study.arithmetic.blocks import Block, products
from xmed._study.arithmetic.terms import sum_by_level
from xmed._study.clusters import Clusters, by_cluster, gathered
from xmed._study.columns import Workspace

_MOST_LEFT_OUT_EXACTLY, _MOST_CELLS = 500, 2**23  # units, and numbers in their sums
_MOST_LAGS = 24
_READINGS_FOR_EACH_TERM = 10
_TILE = 8192  # readings


def _design(data: ModelData) -> ImputationDesign:
    starts, sample, schedule = data.starts, data.sample, data.schedule
    assert starts is not None
    untreated = starts.before(sample)
    since, (start, stop) = starts.time_since(sample), schedule.compared
    n_course, n_trend = course_terms(2 * starts.n_units), trend_terms(data.survey.sizes.min())
    skipped = np.setdiff1d(schedule.visits, schedule.compared_visits)
    if not schedule.scheduled:  # a few stragglers cannot carry the trend
        last = int(np.clip(data.survey.sizes[1 - starts.group] // 100, 2, MOST_AT_ENDS))
        stop = max(min(stop, -data.survey.ends[1, 1 - starts.group, last - 1]), start)
        span = schedule.span[0], -data.survey.ends[1, 1 - starts.group, 0]
        schedule = replace(schedule, span=span, compared=span)
        n_trend = max(min(n_trend, len(untreated.times) // _READINGS_FOR_EACH_TERM), 2)
    wanted = (since >= 0) & (sample.times >= start) & (sample.times <= stop)
    if starts.of_clusters is None:
        wanted &= np.isin(sample.rank, untreated.rank).repeat(sample.counts)
    n_wanted = np.count_nonzero(wanted) * data.n_readings / len(wanted)
    most = max(int(max(n_wanted, starts.n_units)) // _READINGS_FOR_EACH_TERM, 2)
    longest = since[wanted].max(initial=0) if data.sample_is_whole else max(stop - starts.first, 0)
    by_time = _smooth_curve(sample.times[wanted], start, stop, min(n_course, most))
    by_lag = _smooth_curve(since[wanted], 0, longest, min(n_course + 1, most))
    if schedule.scheduled:
        by_time = Curve(schedule.compared_visits, True)
        lags = np.unique(schedule.compared_visits[:, None] - schedule.visits[1:])
        lags = lags[(lags >= 0) & (np.diff(lags, prepend=-np.inf) > 1e-9 * np.ptp(schedule.span))]
        by_lag = Curve(lags, True) if len(lags) <= _MOST_LAGS else by_lag
    basis = TimeBasis.of(schedule, untreated.between(*schedule.span), n_trend, 2, 3)
    terms = covariate_terms(data, Exposure([starts.group], True))
    units = sample.values.mean(), sample.values.std() or 1.0
    design = ImputationDesign(
        starts, basis, *terms, schedule.visits, skipped, by_time, by_lag, *units
    )
    if starts.of_clusters is None:
        return design
    return replace(design, cluster_levels=as_levels(data.passes.total(_LEVELS, design)))


def _smooth_curve(times: np.ndarray, start: float, stop: float, size: int) -> Curve:
    """Its knots are halfway between even in time and even among the readings."""
    levels = np.linspace(0, 1, size)[1:-1]
    inner = start + levels * (stop - start)
    if len(times) >= size * _READINGS_FOR_EACH_TERM:
        inner = (inner + np.quantile(times, levels)) / 2
    return Curve(np.unique([start, *inner, stop]), False)


def _level_sums(readings: Block, design: ImputationDesign) -> np.ndarray:
    assert design.starts.of_clusters is not None
    total = np.zeros((len(design.starts.of_clusters), design.columns["y"].stop + 1))
    for tile in readings.tiles(_TILE):
        total += sum_by_level(design.untreated_sums(tile), tile.cluster, len(total))
    return total


class _Totals(NamedTuple):
    sums: np.ndarray  # see `System`
    subjects: np.ndarray  # [curve's term]: who have a say in it
    used: (
        np.ndarray
    )  # the subjects and the readings whose effects are; and the readings after a stop


def _tiles(readings: Block, design: ImputationDesign) -> Iterator[tuple[Block, ImputationRows]]:
    return ((tile, design.rows(tile)) for tile in readings.tiles(_TILE))


def _totals(readings: Block, design: ImputationDesign) -> _Totals:
    parts, first = [], design.columns["by time"].start
    for tile, rows in _tiles(readings, design):
        says = np.add.reduceat(abs(rows.weighted[:, first:]), tile.bounds[:-1]) > 0
        used = says.any(axis=1).sum(), rows.weighted[:, first:].any(axis=1).sum()
        stopped = (design.starts.time_since(tile) >= 0) & (tile.exposure != design.starts.group)
        counts = np.array([*used, stopped.sum()])
        parts.append(_Totals(rows.weighted.T @ rows.plain, says.sum(axis=0), counts))
    return add_fields(*parts)


def _unit_sums(readings: Block, design: ImputationDesign) -> list[np.ndarray]:
    return [
        by_cluster(SubjectRows(products(tile.bounds, *rows)), tile.cluster)
        for tile, rows in _tiles(readings, design)
    ]


def _moves(
    readings: Block, design: ImputationDesign, system: System, carried: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """To first order, of each tile's subjects; with their clusters."""
    for tile, rows in _tiles(readings, design):
        yield system.scores(rows, tile.bounds) @ carried, tile.cluster


def _subject_spread(readings: Block, *shared: Any) -> Spread:
    return add_fields(*(Spread.of(moves) for moves, _ in _moves(readings, *shared)))


def _cluster_piece(readings: Block, clusters: Clusters, *shared: Any) -> list[Dealt]:
    parts = [by_cluster(SubjectRows(moves), codes) for moves, codes in _moves(readings, *shared)]
    return [clusters.stored(parts)]


def _cluster_spread(share: list[Any]) -> Spread:
    return Spread.of(gathered(share, SubjectRows).rows)


_LEVELS = Reduction("levels", _level_sums, add)
_TOTALS = Reduction("fit", _totals, add_fields)
_UNIT_SUMS = Reduction("jackknife", _unit_sums, add)
_SUBJECT_SPREAD = Reduction("jackknife", _subject_spread, add_fields)
_CLUSTER_PIECES = Reduction("jackknife", _cluster_piece, add)
_CLUSTER_SPREAD = Reduction("clusters", _cluster_spread, add_fields)


@dataclass(frozen=True)
class Imputation:
    data: ModelData
    design: ImputationDesign
    totals: _Totals
    system: System
    work: Workspace

    @classmethod
    def of(cls, data: ModelData, work: Workspace) -> Imputation | None:
        """None unless the exposure starts and stays, and the untreated can predict the treated."""
        if data.starts is None:
            return None
        totals = data.passes.total(_TOTALS, design := _design(data))
        if (system := System.of(totals.sums, design.columns)) is None:
            return None
        found = cls(data, design, totals, system, work)
        if not len(found.times if data.settings.at is None else found.knots):
            return None
        if data.settings.at is not None and len(lost := np.setdiff1d(data.times, found.times)):
            time, first, last = data.settings.texts(lost[0], *found.knots[[0, -1]])
            raise NotTestableError(
                f"At time {time} in at, too few had started, or too few had not. Choose "
                f"times from {first} to {last}."
            )
        return found

    def _supported(self, curve: Curve, first: int, times: np.ndarray) -> np.ndarray:
        if not curve.is_discrete:
            return times[times <= curve.knots[-1] + 0.025 * np.ptp(curve.knots)]
        return times[curve(times) @ self.totals.subjects[first : first + len(curve.knots)] >= 2]

    @cached_property
    def knots(self) -> np.ndarray:
        """Of the effect over time; on a schedule, the visits at which enough have started."""
        return self._supported(self.design.by_time, 0, self.design.by_time.knots)

    @cached_property
    def grid(self) -> np.ndarray:
        return self._supported(self.design.by_time, 0, self.data.grid)

    @cached_property
    def times(self) -> np.ndarray:
        return np.intersect1d(self.grid, self.data.times)

    @cached_property
    def lags(self) -> np.ndarray:
        """The times since the start to report."""
        curve = self.design.by_lag
        if curve.is_discrete:
            return self._supported(curve, len(self.design.by_time.knots), curve.knots)
        since = self.design.starts.time_since(self.data.sample).clip(0, curve.knots[-1])
        since = since[self.data.sample.exposure == self.design.starts.group]
        is_known = self.data.sample_is_whole or len(since) >= 5 * _READINGS_FOR_EACH_TERM
        return round_times(0, np.quantile(since, 0.95) if is_known else curve.knots[-1] / 2)

    @cached_property
    def lead_times(self) -> np.ndarray:
        """How long each lead is before the start, on average; NaN if the sample has none."""
        since = self.design.starts.time_since(self.data.sample)
        leads = self.design.leads(self.data.sample, since)
        own = (since[leads == lead] for lead in self.system.leads)
        return np.array([float(f"{each.mean():.3g}") if len(each) else np.nan for each in own])

    def _average_and_slope(self) -> np.ndarray:
        curve, columns = self.design.by_time, self.design.columns
        if curve.is_discrete:
            own, lags = curve(self.knots), self.knots - curve.knots[0]
            powers = np.array([np.ones(len(lags)), lags, lags**2]) @ own
        else:
            sums = self.totals.sums[columns["by time"]]
            powers = np.vstack(
                [sums[:, columns["by time"]].sum(axis=1), sums[:, columns["time"]].T]
            )
        total, first, second = powers.sum(axis=1)
        slope = (powers[1] - first / total * powers[0]) / (second - first**2 / total or 1)
        return np.array([powers[0] / total, slope])

    @cached_property
    def _contrasts(self) -> dict[str, np.ndarray]:
        system, by_time = self.system, self.design.by_time
        effects = system.contrasts("by time", by_time(self.grid))
        treated = system.contrasts("means", by_time(self.grid))
        known = np.eye(len(by_time.knots))[self.totals.subjects[: len(by_time.knots)] >= 2]
        sign = -1 if self.design.starts.group == self.data.roles.reference else 1
        return {
            "summaries": sign * system.contrasts("by time", self._average_and_slope()),
            "at": sign * effects,
            "leads": sign * system.contrasts("check", np.eye(len(system.leads))),
            "lags": sign * system.contrasts("by lag", self.design.by_lag(self.lags)),
            "joint": system.contrasts("by time", known),
            "treated": treated,
            "untreated": treated - effects,
        }

    @cached_property
    def places(self) -> dict[str, np.ndarray]:
        ends = np.cumsum([len(each) for each in self._contrasts.values()])
        return dict(zip(self._contrasts, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))

    @cached_property
    def _unit_sums(self) -> np.ndarray | None:
        """None if the units are so many that each one's pull on the fit is slight."""
        n_units = self.data.n_units
        if n_units > _MOST_LEFT_OUT_EXACTLY or n_units * self.system.matrix.size > _MOST_CELLS:
            return None
        parts = np.concatenate(self.data.passes.total(_UNIT_SUMS, self.design))
        return by_cluster(SubjectRows(parts["rows"]), parts["code"])["rows"]

    @property
    def rests_on_single_units(self) -> bool:
        """Whether one unit alone tells the trend, or an effect, at some time."""
        if self._unit_sums is None:
            return False
        own = self._unit_sums.diagonal(axis1=1, axis2=2)[:, self.design.columns["by time"]]
        fit = self.system.blocks["fit"]
        grams = self._unit_sums[:, self.system.terms[fit, None], self.system.terms[fit]]
        leverages = np.linalg.eigvals(np.linalg.solve(self.system.matrix[fit, fit], grams)).real
        return bool((np.count_nonzero(own, axis=0) == 1).any() or leverages.max() > 1 - 1e-6)

    @cached_property
    def estimates(self) -> Estimates:
        data, system, n = self.data, self.system, self.data.n_units
        contrasts, unit = np.vstack([*self._contrasts.values()]), self.design.unit
        if self._unit_sums is not None:
            spread = Spread.of(system.corrected_moves(self._unit_sums) @ contrasts.T)
            factors = np.ones(len(contrasts))
        else:
            spread = self._first_order(np.linalg.solve(system.matrix.T, contrasts.T))
            factors = 1 + 1 / spread.df(n)
        roots, df = unit * np.sqrt(factors), spread.df(n)
        for name, own in self._units_by_row().items():
            df[self.places[name]] = np.minimum(df[self.places[name]], own - 1).clip(min=1)
        covariance = np.outer(roots, roots) * (spread.covariance + 1e-20 * np.eye(len(roots)))
        values, no_drift = unit * contrasts @ system.theta, np.zeros(len(df))
        return Estimates(values, covariance, df, data.settings.confidence, no_drift)

    def _units_by_row(self) -> dict[str, np.ndarray]:
        """Those that have started, where the rows are of single visits or lags."""
        design, units = self.design, self.totals.subjects
        if self._unit_sums is not None:
            own = self._unit_sums.diagonal(axis1=1, axis2=2)[:, design.columns["by time"].start :]
            units = np.count_nonzero(own, axis=0)
        by_time, by_lag = np.split(units, [len(design.by_time.knots)])
        curves = {
            "at": (design.by_time, self.grid, by_time),
            "lags": (design.by_lag, self.lags, by_lag),
        }
        return {name: c(times) @ own for name, (c, times, own) in curves.items() if c.is_discrete}

    def _first_order(self, carried: np.ndarray) -> Spread:
        data, shared = self.data, (self.design, self.system, carried)
        if data.cluster is None:
            return data.passes.total(_SUBJECT_SPREAD, *shared)
        scratch = self.work.scratch(data.census.n_subjects, 8 * (1 + carried.shape[1]))
        clusters = Clusters(data.cluster.n_levels, len(data.passes.blocks), scratch)
        pieces = data.passes.total(_CLUSTER_PIECES, clusters, *shared)
        return clusters.reduced(_CLUSTER_SPREAD, pieces, data.passes.runner)

    @cached_property
    def residuals(self) -> np.ndarray:
        """Of the sample's untreated readings, from the trend and the covariates alone."""
        sample, fit = self.data.sample, self.system.blocks["fit"]
        untreated = self.design.starts.before(sample)
        columns = self.design.with_levels(untreated, self.design.starts.time_since(untreated))
        left = columns[:, -1] - columns[:, 1 + self.system.terms[fit]] @ self.system.theta[fit]
        return self.design.unit * (left - left.mean())

    @property
    def contrasts(self) -> list[Contrast]:
        assert self.data.roles.reference is not None
        within = self.design.starts.of_clusters is None
        return [Contrast(1 - self.data.roles.reference, "within" if within else "subjects")]

    @cached_property
    def row_places(self) -> RowPlaces:
        places = self.places
        found: RowPlaces = {("average", None): places["summaries"][:1]}
        if len(self.knots) > 1:
            found["slope", None] = places["summaries"][1:]
        for time in self.times:
            found["at", float(time)] = places["at"][self.grid == time]
        since = zip(
            [*self.lead_times, *self.lags], [*places["leads"], *places["lags"]], strict=True
        )
        for time, place in sorted(each for each in since if not np.isnan(each[0])):
            found["since start", float(time)] = np.array([place])
        return found

    def cluster_moves(self, places: np.ndarray) -> np.ndarray:
        """[cluster, place]: in proportion to how far each moves these estimates."""
        contrasts = np.vstack([*self._contrasts.values()])[places]
        carried = np.linalg.solve(self.system.matrix.T, contrasts.T)
        return self.data.by_cluster(_moves, self.design, self.system, carried)

    def rows(self) -> list[EstimateRow]:
        keys = self.row_places.items()
        return [row for key, own in keys for row in self.estimates.rows(own, 0, *key)]

    def slopes(self) -> None:
        """Those who have started are other people at each time, so their means make no slope."""

    def joint_test(self) -> JointTest | None:
        """Of each time; or if too few have started for that, of the average and the slope."""
        values, covariance, df, *_ = self.estimates
        for own in (self.places["joint"], self.places["summaries"]):
            given = values[own], covariance[np.ix_(own, own)], 1 / np.mean(1 / df[own])
            if found := inference.joint_test(*given):
                return JointTest(*found)
        return None

    def means(self, times: np.ndarray | None = None) -> Means:
        """Of those who have started by each time: as they were, and as if they had not."""
        values, covariance, df, confidence, _ = self.estimates
        times = self.times if times is None else times
        names = ["untreated", "treated"][:: 1 if self.design.starts.group else -1]
        own = np.array([self.places[name][np.isin(self.grid, times)] for name in names])
        margin = np.sqrt(covariance.diagonal()[own]) * inference.critical_value(df[own], confidence)
        mean = self.design.centre + values[own]
        started, curve = (
            subjects_at(self.data, times)[self.design.starts.group],
            self.design.by_time,
        )
        if curve.is_discrete:
            started = self.totals.subjects[np.searchsorted(curve.knots, times)]
        return Means(times, mean, mean - margin, mean + margin, np.tile(started, (2, 1)))

    def curves(self) -> Curves:
        return self.estimates.curves(self.places["at"][None], self.means(self.grid))
