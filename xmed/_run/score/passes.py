"""The passes over one outcome's values, given a design: ranks, regressions, and scores."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from xmed._jobs.reductions import ByField, Reduction, add, add_fields
from xmed._jobs.runner import Runner
from xmed._jobs.scratch import Scratch, ScratchArray
from xmed._run.clusters import Clusters, by_cluster, gathered
from xmed._run.sample import SampledSubjects
from xmed._run.score.design import Design, DesignBlock, add_label_sums
from xmed._stats.score.descriptives import CurveTimes, Described, describe
from xmed._stats.score.design import LabelSums, Model, leverage
from xmed._stats.score.ranking import RankedReadings, Ranking
from xmed._stats.score.ranks import Support, ValueCuts, rank_weights, within_correlation
from xmed._stats.score.regression import ByRegressor, Projection, products
from xmed._stats.score.scores import Fit, ScoreRows, ScoreSums, Skew, subject_scores, summed
from xmed._stats.score.shifts import Shift
from xmed._stats.score.trend import Trend, is_steep


class Scored(NamedTuple):
    sums: ScoreSums
    skew: Skew
    described: Described | None


@dataclass(frozen=True)
class OutcomePasses:
    """One outcome on a design. `values` has an array for each selected block."""

    design: Design
    values: list[ScratchArray]
    sample: SampledSubjects  # whose values are among those
    ranking: Ranking
    runner: Runner
    scratch: Scratch

    @property
    def support(self) -> Support:
        return self.ranking.support

    @cached_property
    def sampled_readings(self) -> RankedReadings:
        sample, slots = self.sample, self.design.periods.slots(self.sample.times)
        subject, group = sample.rank.repeat(sample.visits), sample.group.repeat(sample.visits)
        return RankedReadings(sample.times, slots, sample.values, subject, group)

    def regress(self) -> Regressed:
        """Rank the values, and regress the ranks and the labels' course terms."""
        design, ranking = self.design, self.ranking
        period = ranking.period[self.sampled_readings.slots]
        sampled = ranking.values(self.sampled_readings)
        cuts = ValueCuts.of(period, sampled)
        blocks = [(block, block.own(self.values)) for block in design.blocks]
        ranked, mass = _RANKS.run(self.runner, blocks, ranking, cuts, self.scratch)
        terms = cuts.terms(mass)
        correlation = within_correlation(terms[cuts.cells(period, sampled), 0], self.sample.visits)
        sums = _TARGETS.run(self.runner, ranked, design.model, terms, correlation)
        return Regressed(ranked, terms, _fit(design, sums, correlation), sums.ranks.lines[1::2, 0])

    def without_steep_trend(self) -> tuple[OutcomePasses, Regressed]:
        """These passes, or others that take a trend out first; and their regression."""
        regressed, readings = self.regress(), self.sampled_readings
        if not is_steep(regressed.slopes, self.design.slope_variances, self.support):
            return self, regressed
        self.scratch.discard([block.cells for block in regressed.blocks])
        weights, period = rank_weights(self.sample.visits), self.ranking.period[readings.slots]
        trend = Trend.of(readings.times, readings.values, weights, period, self.support)
        detrended = replace(self, ranking=replace(self.ranking, trend=trend))
        return detrended, detrended.regress()

    def score(
        self, regressed: Regressed, curve: CurveTimes | None = None, cuts: np.ndarray | None = None
    ) -> Scored:
        """A `curve` follows the effect over time, and a histogram's `cuts` the values too."""
        design, blocks = self.design, regressed.blocks
        shared = design.model, design.projection, design.clusters, design.few_clusters
        scoring = _Scoring(*shared, regressed.value_terms, regressed.fit, curve, cuts)
        sums, pieces, skew, described = _SCORES.run(self.runner, blocks, scoring)
        if design.clusters:
            sums = _CLUSTERS.run(self.runner, design.clusters.shares(pieces))
        self.scratch.discard([each.cells for each in blocks] + [each.records for each in pieces])
        return Scored(sums, skew, described)

    def shifted(self, shift: Shift) -> Scored:
        aligned = replace(self, ranking=replace(self.ranking, shift=shift))
        return aligned.score(aligned.regress())


class Regressed(NamedTuple):
    blocks: list[_RankedBlock]
    value_terms: np.ndarray  # [cell, value term]
    fit: Fit
    slopes: np.ndarray  # [period]: of the first value term on time


class _RankedBlock(NamedTuple):
    design: DesignBlock
    values: ScratchArray
    cells: ScratchArray


class _Ranked(NamedTuple):
    blocks: list[_RankedBlock]
    mass: np.ndarray  # [cell]


def _rank_block(
    given: tuple[DesignBlock, ScratchArray], ranking: Ranking, cuts: ValueCuts, scratch: Scratch
) -> _Ranked:
    block, values = given
    slots, subjects, numbers = block.slots.load(), block.subjects.load(), values.load()
    if ranking.trend or ranking.shift:
        owners = (subjects[name].repeat(subjects["count"]) for name in ("rank", "group"))
        numbers = ranking.values(RankedReadings(block.times.load(), slots, numbers, *owners))
    cells = cuts.cells(ranking.period[slots], numbers)
    mass = np.bincount(cells, rank_weights(subjects["count"]), cuts.first_cells[-1])
    return _Ranked([_RankedBlock(block, values, scratch.put(cells))], mass)


class _TargetSums(NamedTuple):
    ranks: ByRegressor
    course: LabelSums


def _target_sums(
    block: _RankedBlock, model: Model, value_terms: np.ndarray, correlation: float
) -> _TargetSums:
    def parts() -> Iterator[_TargetSums]:
        cells = block.cells.load()
        for tile, readings, _ in block.design.tiles(model):
            ranks = products(tile.x, value_terms.take(cells[readings], axis=0))
            yield _TargetSums(ranks, tile.label_sums(tile.course_terms(correlation)))

    return reduce(_TARGETS.combine, parts())


def _fit(design: Design, sums: _TargetSums, correlation: float) -> Fit:
    ranks, course = map(design.projection.coefficients, (sums.ranks, sums.course.products))
    slopes = sums.course.left_by(course, design.labels) / design.information[:, None].clip(1e-12)
    return Fit(ranks, design.label_fit, course, correlation, slopes)


@dataclass(frozen=True)
class _Scoring:
    """What the last pass needs."""

    model: Model
    projection: Projection
    clusters: Clusters | None
    few_clusters: bool
    value_terms: np.ndarray  # [cell, value term]
    fit: Fit
    curve: CurveTimes | None
    histogram_cuts: np.ndarray | None


class _ScorePart(NamedTuple):
    sums: ScoreSums | None  # None where clusters have yet to be brought together
    clusters: list
    skew: Skew
    described: Described | None


def _score_block(block: _RankedBlock, scoring: _Scoring) -> _ScorePart:
    part = reduce(_SCORES.combine, _score_tiles(block, scoring))
    if scoring.clusters is None:
        return part
    return part._replace(clusters=[scoring.clusters.stored(part.clusters)])


def _score_tiles(block: _RankedBlock, scoring: _Scoring) -> Iterator[_ScorePart]:
    curve, cuts, cells = scoring.curve, scoring.histogram_cuts, block.cells.load()
    values = None if cuts is None else block.values.load()
    for tile, readings, subjects in block.design.tiles(scoring.model):
        ranks = scoring.value_terms.take(cells[readings], axis=0)
        leverages = leverage(tile, scoring.projection, scoring.few_clusters)
        rows, skew = subject_scores(tile, ranks, scoring.fit, leverages, curve)
        described = None
        if curve and cuts is not None and values is not None:
            described = describe(tile, scoring.model.terms, values[readings], curve, cuts)
        if scoring.clusters is None:
            yield _ScorePart(summed(rows), [], skew, described)
        else:
            yield _ScorePart(None, [by_cluster(rows, subjects["columns"][:, -1])], skew, described)


def _sum_clusters(share: list[ScratchArray]) -> ScoreSums:
    return summed(gathered(share, ScoreRows))


_RANKS = Reduction("rank", _rank_block, add_fields)
_TARGETS = Reduction("regress", _target_sums, ByField(ranks=add_fields, course=add_label_sums))
_SCORES = Reduction(
    "score",
    _score_block,
    ByField(sums=add_fields, clusters=add, skew=add_fields, described=add_fields),
)
_CLUSTERS = Reduction("clusters", _sum_clusters, add_fields)
