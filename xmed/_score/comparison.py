"""One comparison of groups, from its selected readings to its p-values and effects."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xmed._core.blas import single_threaded_blas
from xmed._score import checks
from xmed._score.arithmetic.descriptives import QUANTILE_CUTS, CurveTimes, Descriptives
from xmed._score.arithmetic.effects import estimate_effects
from xmed._score.arithmetic.parts import PValues, pvalues_of
from xmed._score.arithmetic.ranks import value_cuts
from xmed._score.design import Design
from xmed._score.differences import differs_in
from xmed._score.passes import OutcomePasses
from xmed._study import biases
from xmed._study.arithmetic.scheduled_visits import unblurred
from xmed._study.groups import Groups
from xmed._study.question import Question
from xmed._study.rarity import rarity_caution
from xmed._study.selection import Selection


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
    differs_in: tuple[str, ...]  # the parts that may be claimed
    effects: np.ndarray | None  # for two groups; see `Effects.table`
    effect_log_pvalue: float  # NaN for more groups
    binary: bool  # False unless the outcome is described
    detrended: str  # the scale on which a steep trend was taken out, if one was
    descriptives: Descriptives | None
    cautions: dict[str, str]  # warnings, by their kind


def compare(
    question: Question,
    selection: Selection,
    describe: bool = False,
    times: np.ndarray | None = None,
) -> Comparison:
    """With `describe` or `times`, the effect is also followed over time."""
    adjustment, runner, scratch = question.adjustment, question.runner, question.scratch
    key = question.key_of(selection)
    require = partial(checks.require_readings, selection, question.outcome.name, adjustment)
    question.once(("readings", key), require)
    with single_threaded_blas():
        sample = question.sample(selection)
        design = question.once(("design", key), partial(Design.of, question, selection, sample))
        values = [block.values for block in selection.blocks]
        passes = OutcomePasses(design, values, sample, runner, scratch)
        passes, regressed = passes.allowing_for_trend()
        design = passes.design
        terms, information = design.model.terms, regressed.fit.information
        overlap = partial(checks.check_overlap, information, selection, sample, terms, adjustment)
        found = design.cautions | design.memo.once("overlap", overlap)

        groups, curve, all_seen = selection.groups, None, np.empty(0, bool)
        first, last = unblurred(
            np.array([groups.first_time, groups.last_time]), design.periods.blurred
        )
        groups = replace(groups, first_time=first, last_time=last)
        if describe or times is not None:
            curve = CurveTimes.of(design.periods.cuts, design.slot_mass.sum(axis=0), times)
            all_seen = curve.all_seen(design.slot_mass, groups.first_time, groups.last_time)
        cuts = value_cuts(sample.values, QUANTILE_CUTS) if describe else None
        scored = passes.score(regressed, curve, cuts)
        sums, skew, _, described = scored
        found |= checks.check_counts(sums, selection, adjustment)
        one_each = sample.values[np.cumsum(sample.visits) - 1]
        found |= rarity_caution(question.outcome.name, selection, one_each, runner)
        pvalues = pvalues_of(sums, skew, information)
        parts = differs_in(passes, scored, pvalues)
        effects = estimate_effects(sums, skew, all_seen) if len(groups) == 2 else None

        selected = [array for block in selection.blocks for array in block.arrays]
        scratch.discard(selected + [block.slots for block in design.blocks])
        trend, descriptives = passes.ranking and passes.ranking.trend, None
        if described and curve and cuts is not None:
            descriptives = Descriptives.of(described, terms, curve, cuts)
        return Comparison(
            groups,
            selection.lacking,
            selection.n_incomplete,
            selection.n_outside,
            len(design.periods),
            terms.size + terms.n_absorbed_terms,
            sums.n_clusters if design.clusters else 0,
            pvalues,
            parts,
            effects.table if effects else None,
            effects.log_pvalue if effects else np.nan,
            describe and passes.support.n_values == 2,
            trend.scale if trend else "",
            descriptives,
            found | biases.of_selection(question, selection, sample),
        )
