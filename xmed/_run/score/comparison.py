"""One comparison of groups, from its selected readings to its p-values and effects."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from xmed._jobs.blas import single_threaded_blas
from xmed._jobs.runner import Runner
from xmed._jobs.scratch import Scratch
from xmed._readings.adjustment import Adjustment
from xmed._readings.groups import Groups
from xmed._readings.records import reading_weights
from xmed._readings.selection import Selection
from xmed._run.score import cautions, passes
from xmed._run.score.clusters import Clusters, most_subjects, sum_clusters
from xmed._run.score.passes import BinnedBlock, Scored, Scoring, total
from xmed._run.score.sample import SampledSubjects, draw_sample
from xmed._stats.score import propensity
from xmed._stats.score.effects import estimate_effects
from xmed._stats.score.parts import PValues, pvalues_of
from xmed._stats.score.pictures import QUANTILE_CUTS, Balance, CurveTimes, quantile_curves
from xmed._stats.score.ranks import Cuts, value_cuts
from xmed._stats.score.regression import Fit, Model, within_correlation
from xmed._stats.score.scores import ScoreSums
from xmed._stats.score.terms import Terms


@dataclass(frozen=True)
class Pictures:
    times: np.ndarray
    quantiles: np.ndarray  # [group, level, time]
    subjects: np.ndarray  # [group, time]
    balance: list[Balance]


@dataclass(frozen=True)
class Comparison:
    groups: Groups
    lacking: dict[str, int]
    n_incomplete: np.ndarray
    n_outside: np.ndarray
    n_periods: int
    n_terms: int
    n_clusters: int  # 0 if subjects are independent
    pvalues: PValues
    effects: np.ndarray | None  # for two groups; see `estimate_effects`
    pictures: Pictures | None
    cautions: dict[str, str]  # warnings, by their kind


def compare(
    selection: Selection,
    outcome: str,
    adjustment: Adjustment,
    runner: Runner,
    scratch: Scratch,
    pictures: bool = False,
    times: np.ndarray | None = None,
) -> Comparison:
    """With `pictures` or `times`, the effect is also followed over time."""
    cautions.require_readings(selection, outcome, adjustment)
    sizes = selection.groups.subjects
    n = int(sizes.sum())
    with single_threaded_blas():
        sample = draw_sample(selection, adjustment, runner)
        terms = Terms.of(sample.codings, sample.covariates, sample.group, sample.cluster, sizes)
        found = cautions.check_terms(sample, terms, adjustment, n)

        weights = reading_weights(sample.visits).repeat(sample.visits)
        cuts = Cuts.of(sample.times, sample.values, weights, n)
        binning = cuts, most_subjects(len(sizes)) if adjustment.cluster else None, scratch
        blocks, counts = total(runner, "rank", passes.bin_block, selection.blocks, *binning)
        tables = cuts.tables(counts)

        ranks = tables.phi[cuts.binned(sample.times, sample.values)["cell"], 0]
        coefficients = _propensity(blocks, sample, terms, sizes, runner)
        model = Model(tables, terms, coefficients, within_correlation(ranks, sample.visits))
        fit = Fit.of(total(runner, "regress", passes.regression_sums, blocks, model))
        found |= cautions.check_overlap(fit.information, selection, sample, adjustment)

        curve = CurveTimes.of(cuts, counts, times) if pictures or times is not None else None
        quantile_cuts = value_cuts(sample.values, QUANTILE_CUTS) if pictures else None
        clusters = None
        if adjustment.cluster and sample.cluster is not None:
            clusters = Clusters.of(
                adjustment.cluster.n_levels, sample.cluster, len(blocks), scratch
            )
        scoring = Scoring(model, fit, clusters, curve, quantile_cuts)
        scored, sums = _score(blocks, scoring, runner)
        found |= cautions.check_counts(sums, selection, adjustment)

        selected = [array for block in selection.blocks for array in block.arrays]
        scratch.discard(selected + [block.bins for block in blocks])
        return Comparison(
            selection.groups,
            selection.lacking,
            selection.n_incomplete,
            selection.n_outside,
            cuts.n_periods,
            terms.size,
            int(sums.cluster_sizes[0]) if clusters else 0,
            pvalues_of(sums, scored.skew, fit.information),
            estimate_effects(sums, scored.skew) if len(sizes) == 2 else None,
            _pictures(scored, scoring),
            found,
        )


def _score(blocks: list[BinnedBlock], scoring: Scoring, runner: Runner) -> tuple[Scored, ScoreSums]:
    scored = total(runner, "score", passes.score_block, blocks, scoring)
    if scoring.clusters is None:
        return scored, scored.sums
    sums = total(runner, "clusters", sum_clusters, scoring.clusters.shares(scored.clusters))
    scoring.clusters.scratch.discard([piece.records for piece in scored.clusters])
    return scored, sums


def _propensity(
    blocks: list[BinnedBlock],
    sample: SampledSubjects,
    terms: Terms,
    sizes: np.ndarray,
    runner: Runner,
) -> np.ndarray:
    """Fitted to the sample, and from there to everyone, which takes two or three passes."""
    coefficients = propensity.without_terms(sizes, terms.size)
    if not terms.size:
        return coefficients
    columns, whole = terms.columns(sample.covariates), len(sample.group) == sizes.sum()
    if whole or np.bincount(sample.group, minlength=len(sizes)).min() > 10 * terms.size:
        in_sample = partial(propensity.likelihood, terms=columns, group=sample.group)
        coefficients = propensity.fitted(coefficients, in_sample, 1e-6)
    if whole:
        return coefficients
    in_all = partial(total, runner, "propensity", passes.likelihood, blocks, terms)
    return propensity.fitted(coefficients, in_all, 1.0)


def _pictures(scored: Scored, scoring: Scoring) -> Pictures | None:
    if scored.curves is None or scoring.curve is None or scoring.quantile_cuts is None:
        return None
    codings = scoring.model.terms.codings
    return Pictures(
        scoring.curve.times,
        quantile_curves(scored.curves, scoring.quantile_cuts),
        scored.curves.subjects,
        [Balance.of(*each) for each in zip(codings, scored.balance, strict=True)],
    )
