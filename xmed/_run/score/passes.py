"""The passes over one outcome's values, given a design: ranks, regressions, and scores."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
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
from xmed._stats.score.ranks import ValueCuts, within_correlation
from xmed._stats.score.regression import ByRegressor, Projection, products
from xmed._stats.score.scores import Fit, ScoreRows, ScoreSums, Skew, subject_scores, summed


class Scored(NamedTuple):
    sums: ScoreSums
    skew: Skew
    described: Described | None


def score_outcome(
    design: Design,
    values: list[ScratchArray],
    sample: SampledSubjects,
    runner: Runner,
    scratch: Scratch,
    curve: CurveTimes | None = None,
    histogram_cuts: np.ndarray | None = None,
) -> Scored:
    """`values` has an array for each selected block, and `sample` the sampled ones among them.

    With a `curve` the effect is followed over time, and with `histogram_cuts` too, the values.
    """
    model, period_of_slot = design.model, design.periods.of_slot
    period = period_of_slot[design.periods.slots(sample.times)]
    cuts = ValueCuts.of(period, sample.values)
    blocks = [(block, block.own(values)) for block in design.blocks]
    ranked, mass = _RANKS.run(runner, blocks, period_of_slot, cuts, scratch)
    value_terms = cuts.terms(mass)

    ranks = value_terms[cuts.cells(period, sample.values), 0]
    correlation = within_correlation(ranks, sample.visits)
    fit = _fit(design, _TARGETS.run(runner, ranked, model, value_terms, correlation), correlation)

    clusters = design.clusters, design.few_clusters
    scoring = _Scoring(model, design.projection, *clusters, value_terms, fit, curve, histogram_cuts)
    sums, pieces, skew, described = _SCORES.run(runner, ranked, scoring)
    if design.clusters:
        sums = _CLUSTERS.run(runner, design.clusters.shares(pieces))
    scratch.discard([block.cells for block in ranked] + [piece.records for piece in pieces])
    return Scored(sums, skew, described)


class _RankedBlock(NamedTuple):
    design: DesignBlock
    values: ScratchArray
    cells: ScratchArray


class _Ranked(NamedTuple):
    blocks: list[_RankedBlock]
    mass: np.ndarray  # [cell]


def _rank_block(
    given: tuple[DesignBlock, ScratchArray], period: np.ndarray, cuts: ValueCuts, scratch: Scratch
) -> _Ranked:
    block, values = given
    cells = cuts.cells(period[block.slots.load()], values.load())
    mass = np.bincount(cells, minlength=cuts.first_cells[-1])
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
