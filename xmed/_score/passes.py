"""The passes over one outcome's values, given a design: ranks, regressions, and scores."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from xmed._core.choices import PARTS
from xmed._core.jobs import ByField, Reduction, Runner, add, add_fields
from xmed._core.scratch import Scratch, ScratchArray
from xmed._core.sorting import sort
from xmed._score.arithmetic.batch import Ranks, score_batch
from xmed._score.arithmetic.descriptives import CurveTimes, Described, describe
from xmed._score.arithmetic.design import Model, Projection, TargetSums, Tile, leverage
from xmed._score.arithmetic.inference import (
    CENTILE,
    PValues,
    beyond,
    fitted_scores,
    pvalues_of,
    pvalues_of_each,
)
from xmed._score.arithmetic.loops import SCORES, Fit
from xmed._score.arithmetic.ranks import (
    MOST_GRADES,
    SLOPED,
    STEEP,
    RankedReadings,
    Ranking,
    Shift,
    Support,
    Trend,
    ValueCuts,
    first_guess,
    rank_weights,
    trend_pvalue,
    within_correlation,
)
from xmed._score.arithmetic.scores import ScoreRows, ScoreSums, Skew, Units, subject_scores, summed
from xmed._score.design import Design, DesignBlock
from xmed._study.arithmetic.multiplicity import LEVEL
from xmed._study.arithmetic.propensity import n_contrasts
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
            sums = design.clusters.reduced(_CLUSTERS, pieces, self.runner)
        self.scratch.discard([each.cells for each in blocks])
        return Scored(sums, skew, regressed.fit.information, described)

    def shifted(self, shift: Shift) -> Scored:
        aligned = replace(self, ranking=replace(self.full_ranking, shift=shift))
        return aligned.score(aligned.regress())


def scored_together(
    design: Design, sample: SampledSubjects, values: np.ndarray
) -> list[tuple[Scored, PValues] | None]:
    """Of [outcome, reading] values. None for an outcome that needs passes of its own."""
    sampled = design.sampled
    if not sampled.is_whole or design.clusters or design.projection.absorbed:
        return [None] * len(values)

    def of_design() -> tuple[Ranks, Tile, Projection, Units]:
        [block] = design.blocks
        tile = block.as_one_tile(design.model)
        ranks = Ranks.of(*sampled.by_period, sampled.rank_weights, sample.visits)
        return ranks, tile, design.projection, _of_design(tile, design.projection, False)[2]

    slopes, sums, skews, information = score_batch(values, *design.memo.once("batches", of_design))
    return [
        (Scored(sums[at], skews[at], information[at], None), pvalues)
        if trend_pvalue(slopes[at], design.slope_variances) >= SLOPED
        else None
        for at, pvalues in enumerate(pvalues_of_each(sums, skews, information))
    ]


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
    mass = np.bincount(
        cells, rank_weights(subjects["count"], subjects["weight"]), cuts.first_cells[-1]
    )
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
            readings.start, partial(_of_design, tile, scoring.projection, scoring.few_clusters)
        )
        described = None
        if curve and cuts is not None and values is not None:
            described = describe(tile, values[readings], curve, cuts)
        if scoring.clusters is None:
            yield _ScorePart(summed(scores, effects, units), [], skew, described)
        else:
            rows = ScoreRows(scores, effects, members, leverages)
            yield _ScorePart(None, [by_cluster(rows, subjects["cluster"])], skew, described)


def _of_design(
    tile: Tile, projection: Projection, few_clusters: bool
) -> tuple[np.ndarray, np.ndarray, Units]:
    """The fields of the subjects' rows that no outcome changes, and the subjects as units."""
    members = np.eye(len(tile.propensity)).take(tile.group, axis=0)
    leverages = leverage(tile, projection, few_clusters)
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
    is_quick=False,
)
_CLUSTERS = Reduction("clusters", _sum_clusters, add_fields)


# --- What may be claimed: a level, and a course or a shape that no shift explains.

_DRIFT_TERMS = 4  # the time terms of a shift that changes
_MOST_STEPS = 4
_LARGEST_NUDGE = 0.08  # of the values' spread; the scores bend over more
_NEAR = 2.0  # standard errors from zero, within which the scores are taken to move in a line


def differs_in(outcome: OutcomePasses, scored: Scored, pvalues: PValues) -> tuple[str, ...]:
    """The parts that are significant, less a course or a shape that a shift accounts for."""
    clear = _at_most(pvalues.adjusted, LEVEL)
    doubted = clear - {"level"}
    if doubted and outcome.support.n_values > 2:
        scales = (False, True) if outcome.sample.values.min() >= 0 else (False,)
        alignments = [_Alignment.of(outcome, scored, log) for log in scales]
        for alignment in alignments:
            doubted = alignment.unexplained(doubted, 1)
        if doubted == {"course", "shape"}:  # the shape must be more than that changing gap
            for alignment in alignments:
                doubted = {"course"} | alignment.unexplained(doubted - {"course"}, _DRIFT_TERMS)
    return tuple(part for part in PARTS if part in doubted | (clear & {"level"}))


def _at_most(log_pvalues: np.ndarray, level: float) -> set[str]:
    return {part for part, own in zip(PARTS, log_pvalues, strict=True) if own <= np.log(level)}


@dataclass(frozen=True)
class _Alignment:
    """The search, on one scale, for the shift that brings the groups into line."""

    outcome: OutcomePasses
    log: bool
    guess: np.ndarray  # [group]
    nudge: float  # a small change in a shift: up to about three standard errors

    @classmethod
    def of(cls, outcome: OutcomePasses, scored: Scored, log: bool) -> _Alignment:
        sample, design = outcome.sample, outcome.design
        readings = outcome.sampled_readings
        order = np.arange(len(sample.values))
        for key in (sample.values, readings.subject, sample.times, readings.group):  # as lexsort
            order = order[sort(key[order])[1]]
        values = outcome.full_ranking.spread_out(readings)
        kept = order[values[order] > 0] if log else order
        values = np.log(values[kept]) if log else values[kept]
        # Each group against the rest, and from that against everyone.
        ahead = CENTILE * scored.sums.scores[::SCORES] / scored.information
        centiles = np.append(ahead, -ahead)[: len(design.sizes)]
        centiles *= 1 - design.sizes / design.sizes.sum()
        period = outcome.full_ranking.period[readings.slots[kept]]
        guess, spread = first_guess(values, readings.group[kept], period, centiles)
        return cls(
            outcome, log, guess, spread * min(3 / np.sqrt(scored.information.min()), _LARGEST_NUDGE)
        )

    def unexplained(self, parts: set[str], n_terms: int) -> set[str]:
        """Those of `parts` that stay significant. The shift is found by Newton's method."""
        design = self.outcome.design
        cosines = design.model.time.cosines[:, :n_terms]
        cosines = cosines[:, cosines.any(axis=0)]
        fitted = fitted_scores(n_contrasts(len(design.sizes)), cosines.shape[1])
        amounts = np.zeros((len(self.guess), cosines.shape[1]))
        amounts[:, 0] = self.guess
        nudges = self.nudge * np.eye(amounts.size).reshape(-1, *amounts.shape)[cosines.shape[1] :]

        def aligned(amounts: np.ndarray) -> Scored:
            return self.outcome.shifted(Shift(self.log, amounts, cosines))

        def significant(scored: Scored, level: float = LEVEL / 2) -> set[str]:
            """By default with half the level each for the course and the shape."""
            return _at_most(pvalues_of(scored.sums, scored.skew, scored.information).raw, level)

        if not parts:
            return parts
        step = np.zeros(len(nudges))
        for _ in range(_MOST_STEPS):
            amounts = amounts - np.tensordot(step, nudges, 1)
            at = aligned(amounts)
            if not parts & significant(at):
                return set()
            scores, errors = at.sums.scores, np.sqrt(at.sums.covariance.diagonal()).clip(1e-6)
            moved = [aligned(amounts + nudge).sums.scores - scores for nudge in nudges]
            slopes = np.column_stack(moved)
            if np.abs(scores / errors)[fitted].max() <= _NEAR:
                break
            step = np.linalg.lstsq(slopes[fitted], scores[fitted], 1e-6)[0]
        parts = parts & significant(at._replace(sums=beyond(at.sums, slopes, fitted)))
        if not parts:
            return parts
        # Where the values have a sharp edge, the shape tells the shift better than the level does.
        step = np.linalg.lstsq(slopes / errors[:, None], scores / errors, 1e-6)[0]
        closest = aligned(amounts - np.tensordot(step, nudges, 1))
        misfits = significant(closest, LEVEL / 10) - parts
        return parts if misfits else parts & significant(closest)
