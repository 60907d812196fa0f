"""The passes over one outcome's values, given a design: ranks, regressions, and scores."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from xmed._core.reductions import ByField, Reduction, add, add_fields
from xmed._core.runner import Runner
from xmed._core.scratch import Scratch, ScratchArray
from xmed._score.arithmetic.descriptives import CurveTimes, Described, describe
from xmed._score.arithmetic.design import Model, TargetSums, Tile, leverage
from xmed._score.arithmetic.loops import Fit
from xmed._score.arithmetic.ranking import RankedReadings, Ranking
from xmed._score.arithmetic.ranks import Support, ValueCuts, rank_weights, within_correlation
from xmed._score.arithmetic.regression import Projection
from xmed._score.arithmetic.scores import ScoreRows, ScoreSums, Skew, Units, subject_scores, summed
from xmed._score.arithmetic.shifts import Shift
from xmed._score.arithmetic.trend import MOST_GRADES, SLOPED, STEEP, Trend, trend_pvalue
from xmed._score.design import Design, DesignBlock
from xmed._study.clusters import Clusters, by_cluster, gathered
from xmed._study.sample import SampledSubjects


class Scored(NamedTuple):
    sums: ScoreSums
    skew: Skew
    information: np.ndarray  # [contrast]
    described: Described | None


@dataclass(frozen=True)
class OutcomePasses:
    """One outcome on a design. `values` has an array for each selected block."""

    design: Design
    values: list[ScratchArray]
    sample: SampledSubjects  # whose values are among those
    runner: Runner
    scratch: Scratch
    ranking: Ranking | None = None  # None if the values are ranked as they are

    @cached_property
    def full_ranking(self) -> Ranking:
        """With the values' support, which few outcomes need."""
        return self.ranking or Ranking(self.design.periods.of_slot, Support.of(self.sample.values))

    @property
    def support(self) -> Support:
        return self.full_ranking.support

    @cached_property
    def sampled_readings(self) -> RankedReadings:
        sample, slots = self.sample, self.design.sampled.slots
        subject, group = sample.rank.repeat(sample.visits), sample.group.repeat(sample.visits)
        return RankedReadings(sample.times, slots, sample.values, subject, group)

    def regress(self) -> Regressed:
        """Rank the values, and regress the ranks and the label targets."""
        design, sampled = self.design, self.design.sampled
        values = self.ranking.values(self.sampled_readings) if self.ranking else self.sample.values
        cuts, cells, mass = ValueCuts.of(values, *sampled.by_period, sampled.rank_weights)
        ranked, mass = self._ranked(cuts, cells, mass)
        terms = cuts.terms(mass)
        correlation = within_correlation(terms, cells, self.sample.visits)
        sums = _TARGETS.run(self.runner, ranked, design.model, terms, correlation)
        return Regressed(
            ranked, terms, sums.fit(design.projection, correlation), sums.products.lines[1::2, 0]
        )

    def _ranked(self, cuts: ValueCuts, sampled_cells: np.ndarray, mass: np.ndarray) -> _Ranked:
        design = self.design
        blocks = [(block, block.own(self.values)) for block in design.blocks]
        if not design.sampled.is_whole:
            shared = design.periods.of_slot, self.ranking, cuts, self.scratch
            return _RANKS.run(self.runner, blocks, *shared)
        cells = self.scratch.put(sampled_cells)
        ends = pairwise(accumulate((len(values) for _, values in blocks), initial=0))
        return _Ranked(
            [_RankedBlock(*own, cells.part(*at)) for own, at in zip(blocks, ends, strict=True)],
            mass,
        )

    def allowing_for_trend(self) -> tuple[OutcomePasses, Regressed]:
        """These passes, or others in which a trend does less harm; and their regression.

        A steep trend is taken out of the values. Those of a coarse scale cannot be moved, so they
        are ranked in shorter periods.
        """
        regressed, variances = self.regress(), self.design.slope_variances
        pvalue = trend_pvalue(regressed.slopes, variances)
        if pvalue < SLOPED and self.support.n_values <= MOST_GRADES:
            design = self.design.with_long_periods_split(self.sample, self.runner)
            if design is not self.design:
                return replace(self, design=design)._in_place_of(regressed)
        elif pvalue < STEEP:
            passes, regressed = self._detrended()._in_place_of(regressed)
            if trend_pvalue(regressed.slopes, variances) < STEEP:  # as with seasons
                return self._detrended(finer=True)._in_place_of(regressed)
            return passes, regressed
        return self, regressed

    def _detrended(self, finer: bool = False) -> OutcomePasses:
        sample, sampled = self.sample, self.design.sampled
        period = self.design.periods.of_slot[sampled.slots]
        trend = Trend.of(
            sample.times, sample.values, sampled.rank_weights, period, self.support, finer
        )
        return replace(self, ranking=replace(self.full_ranking, trend=trend))

    def _in_place_of(self, earlier: Regressed) -> tuple[OutcomePasses, Regressed]:
        self.scratch.discard([block.cells for block in earlier.blocks])
        return self, self.regress()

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
        return Scored(sums, skew, regressed.fit.information, described)

    def shifted(self, shift: Shift) -> Scored:
        aligned = replace(self, ranking=replace(self.full_ranking, shift=shift))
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
    given: tuple[DesignBlock, ScratchArray],
    period: np.ndarray,
    ranking: Ranking | None,
    cuts: ValueCuts,
    scratch: Scratch,
) -> _Ranked:
    block, values = given
    slots, subjects, numbers = block.slots.load(), block.subjects.load(), values.load()
    if ranking:
        owners = (subjects[name].repeat(subjects["count"]) for name in ("rank", "group"))
        numbers = ranking.values(RankedReadings(block.times.load(), slots, numbers, *owners))
    cells = cuts.cells(period.take(slots), numbers)
    mass = np.bincount(cells, rank_weights(subjects["count"]), cuts.first_cells[-1])
    return _Ranked([_RankedBlock(block, values, scratch.put(cells))], mass)


def _target_sums(
    block: _RankedBlock, model: Model, value_terms: np.ndarray, correlation: float
) -> TargetSums:
    cells = block.cells.load()
    parts = (
        tile.target_sums(cells[readings], value_terms, correlation)
        for tile, readings, _ in block.design.tiles(model)
    )
    return reduce(_TARGETS.combine, parts)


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
        terms, fit = scoring.value_terms, scoring.fit
        scores, effects, skew = subject_scores(tile, cells[readings], terms, fit, curve)
        members, leverages, units = block.design.memo.once(
            readings.start, partial(_of_design, tile, scoring)
        )
        described = None
        if curve and cuts is not None and values is not None:
            described = describe(tile, scoring.model.terms, values[readings], curve, cuts)
        if scoring.clusters is None:
            yield _ScorePart(summed(scores, effects, units), [], skew, described)
        else:
            rows = ScoreRows(scores, effects, members, leverages)
            yield _ScorePart(None, [by_cluster(rows, subjects["columns"][:, -1])], skew, described)


def _of_design(tile: Tile, scoring: _Scoring) -> tuple[np.ndarray, np.ndarray, Units]:
    """The fields of the subjects' rows that no outcome changes, and the subjects as units."""
    members = np.eye(len(tile.propensity)).take(tile.group, axis=0)
    leverages = leverage(tile, scoring.projection, scoring.few_clusters)
    return members, leverages, Units.of(members, leverages)


def _sum_clusters(share: list[ScratchArray]) -> ScoreSums:
    rows = gathered(share, ScoreRows)
    return summed(rows.scores, rows.effects, Units.of(rows.members, rows.leverage))


_RANKS = Reduction("rank", _rank_block, add_fields)
_TARGETS = Reduction("regress", _target_sums, ByField(products=add_fields, with_label=add))
_SCORES = Reduction(
    "score",
    _score_block,
    ByField(sums=add_fields, clusters=add, skew=add_fields, described=add_fields),
)
_CLUSTERS = Reduction("clusters", _sum_clusters, add_fields)
