"""The score test of one outcome: all its groups, and each pair if there are more than two."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xmed._cohort.layout import find_covariate
from xmed._core.errors import InputError, NotTestableError
from xmed._core.jobs import single_threaded_blas
from xmed._score.arithmetic.descriptives import QUANTILE_CUTS, CurveTimes, Descriptives
from xmed._score.arithmetic.inference import PValues, estimate_effects, pvalues_of
from xmed._score.arithmetic.ranks import value_cuts
from xmed._score.cautions import check_counts, check_overlap, require_readings
from xmed._score.design import Design
from xmed._score.passes import OutcomePasses, differs_in
from xmed._score.settings import ScoreSettings
from xmed._study.arithmetic.times import unblurred
from xmed._study.cautions import of_selection, rarity_caution
from xmed._study.groups import Groups, pairs_to_compare, reference_position
from xmed._study.outcomes import Outcome, find_outcomes
from xmed._study.question import as_names
from xmed._study.roles import Adjustment
from xmed._study.selection import Selection
from xmed._study.study import Study, asked
from xmed._study.subjects import Subjects


@dataclass(frozen=True)
class ScoreFindings:
    outcome: Outcome
    adjustment: Adjustment
    n_unlabelled: int
    overall: Comparison
    reference: int | None  # its position among the groups
    # Each is keyed and compared in the order of the groups. Two groups are their own pair.
    pairs: dict[tuple[int, int], Comparison]
    failures: dict[tuple[int, int], str]  # why the other pairs could not be compared


def with_earlier_visits(question: Study, selection: Selection, found: Comparison) -> Comparison:
    """Who is seen within a domain may depend on the values before it, so check those too."""
    domain = question.settings.domain
    if domain is None or not selection.n_outside.any():
        return found
    settings = replace(question.settings, domain=(-np.inf, domain[1]))
    question = replace(question, settings=settings)
    up_to_end = question.select()
    warnings = of_selection(question, up_to_end, question.sample(up_to_end))
    question.scratch.discard([array for block in up_to_end.blocks for array in block.arrays])
    return replace(found, cautions=found.cautions | warnings)


def reference_of(
    cohort: xr.Dataset, group: Hashable, subjects: Subjects, settings: ScoreSettings
) -> int | None:
    if settings.reference is None:
        return None
    variable = find_covariate(cohort, group)
    return reference_position(settings.reference, subjects.labels, variable)


def run_score_test(
    cohort: xr.Dataset,
    value: Hashable,
    group: Hashable,
    groups: Sequence[Any] | None,
    settings: ScoreSettings,
    describe: bool = True,
) -> ScoreFindings:
    subjects = Subjects.of(cohort, group, groups)  # first, to send a crossover to the estimate
    outcome, *others = find_outcomes(cohort, as_names(value))
    if others:
        raise InputError(
            "The score test takes one outcome. To test several one by one, use xmed.screen with "
            "method='score' (xmed screen --method score)."
        )
    reference = reference_of(cohort, group, subjects, settings)
    with asked(cohort, [outcome], subjects, settings) as question:
        selection = question.select()
        overall = compare(question, selection, describe=describe)
        overall = with_earlier_visits(question, selection, overall)
        failures: dict[tuple[int, int], str] = {}
        if len(subjects.labels) == 2:
            pairs = {(0, 1): overall}
        else:
            times = overall.descriptives.times if overall.descriptives else None
            pairs, failures = _compare_pairs(question, reference, times)
    return ScoreFindings(
        outcome, question.adjustment, subjects.n_unlabelled, overall, reference, pairs, failures
    )


def _compare_pairs(
    question: Study, reference: int | None, times: np.ndarray | None
) -> tuple[dict[tuple[int, int], Comparison], dict[tuple[int, int], str]]:
    """Each among its own subjects, so that other groups cannot affect it."""
    pairs, failures = {}, {}
    for contrast in pairs_to_compare(len(question.subjects.labels), reference):
        pair = min(contrast), max(contrast)
        try:
            pairs[pair] = compare(question, question.select(pair), times=times)
        except NotTestableError as error:
            failures[pair] = str(error)
    return pairs, failures


# --- One comparison of groups, from its selected readings to its p-values and effects.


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
    question: Study,
    selection: Selection,
    describe: bool = False,
    times: np.ndarray | None = None,
) -> Comparison:
    """With `describe` or `times`, the effect is also followed over time."""
    adjustment, runner, scratch = question.adjustment, question.runner, question.scratch
    key = question.key_of(selection)
    require = partial(require_readings, selection, question.outcome.name, adjustment)
    question.once(("readings", key), require)
    with single_threaded_blas():
        sample = question.sample(selection)
        design = question.once(("design", key), partial(Design.of, question, selection, sample))
        values = [block.values for block in selection.blocks]
        passes = OutcomePasses(design, values, sample, runner, scratch)
        passes, regressed = passes.allowing_for_trend()
        design = passes.design
        terms, information = design.model.terms, regressed.fit.information
        overlap = partial(check_overlap, information, selection, sample, terms, adjustment)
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
        found |= check_counts(sums, selection, adjustment)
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
            found | of_selection(question, selection, sample),
        )
