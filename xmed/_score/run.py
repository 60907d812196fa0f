"""The score test of one outcome: all its groups, and each pair if there are more than two."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from xmed._core.errors import NotTestableError
from xmed._core.jobs import single_threaded_blas
from xmed._score.arithmetic.descriptives import QUANTILE_CUTS, CurveTimes, Descriptives
from xmed._score.arithmetic.inference import PValues, estimate_effects, pvalues_of
from xmed._score.arithmetic.ranks import value_cuts
from xmed._score.cautions import check_counts, check_subjects
from xmed._score.design import Design
from xmed._score.passes import OutcomePasses, differs_in, scored_together
from xmed._study.adjustment import Comparability, check_overlap
from xmed._study.arithmetic.propensity import Propensity
from xmed._study.arithmetic.times import unblurred
from xmed._study.cautions import Caution, biases_of, earlier_biases, one_of_each, rarity_caution
from xmed._study.groups import Groups, pairs_to_compare
from xmed._study.outcomes import Outcome
from xmed._study.question import Question
from xmed._study.roles import Demands, Roles
from xmed._study.selection import Selection
from xmed._study.study import Study, studying

_DEMANDS = Demands(
    one_outcome="The score test takes one outcome. To test several one by one, use xmed.screen "
    "with method='score' (xmed screen --method score)."
)


@dataclass(frozen=True)
class ScoreFindings:
    outcome: Outcome
    roles: Roles
    n_unlabelled: int
    overall: Comparison
    # Each is keyed and compared in the order of the groups. Two groups are their own pair.
    pairs: dict[tuple[int, int], Comparison]
    failures: dict[tuple[int, int], str]  # why the other pairs could not be compared


def with_earlier_visits(study: Study, selection: Selection, found: Comparison) -> Comparison:
    return replace(
        found, cautions=one_of_each([*found.cautions, *earlier_biases(study, selection)])
    )


def run_score_test(cohort: xr.Dataset, question: Question, describe: bool = True) -> ScoreFindings:
    with studying(cohort, question, _DEMANDS) as study:
        selection, roles = study.select(), study.roles
        overall = compare(study, selection, describe=describe)
        overall = with_earlier_visits(study, selection, overall)
        failures: dict[tuple[int, int], str] = {}
        if len(roles.labels) == 2:
            pairs = {(0, 1): overall}
        else:
            times = overall.descriptives.times if overall.descriptives else None
            pairs, failures = _compare_pairs(study, times)
    n_unlabelled = study.subjects.n_unlabelled
    return ScoreFindings(study.outcome, roles, n_unlabelled, overall, pairs, failures)


def _compare_pairs(
    study: Study, times: np.ndarray | None
) -> tuple[dict[tuple[int, int], Comparison], dict[tuple[int, int], str]]:
    """Each among its own subjects, so that other groups cannot affect it."""
    pairs, failures = {}, {}
    for contrast in pairs_to_compare(len(study.roles.labels), study.roles.reference):
        pair = min(contrast), max(contrast)
        try:
            pairs[pair] = compare(study, study.select(pair), times=times)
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
    cautions: list[Caution]
    comparability: Comparability | None = None  # if it is adjusted or weighted, and described
    crude: Comparison | None = None


def compare(
    study: Study,
    selection: Selection,
    describe: bool = False,
    times: np.ndarray | None = None,
) -> Comparison:
    """With `describe` or `times`, the effect is followed over time and set beside the crude one."""
    found = _compare(study, selection, describe, times)
    if study.roles.adjusts and (describe or times is not None):
        with suppress(NotTestableError):
            found = replace(found, crude=_compare(*study.crude(selection), with_claims=False))
    study.scratch.discard(selection.arrays)
    return found


def _at_visits(groups: Groups, design: Design) -> Groups:
    first, last = unblurred(np.array([groups.first_time, groups.last_time]), design.periods.blurred)
    return replace(groups, first_time=first, last_time=last)


def _compare(
    study: Study,
    selection: Selection,
    describe: bool = False,
    times: np.ndarray | None = None,
    with_claims: bool = True,
) -> Comparison:
    roles, runner, scratch = study.roles, study.runner, study.scratch
    key = study.key_of(selection)
    uneven = study.once(("readings", key), partial(check_subjects, study, selection))
    with single_threaded_blas():
        sample = study.sample(selection)
        design = study.once(("design", key), partial(Design.of, study, selection, sample))
        values = [block.values for block in selection.blocks]
        passes = OutcomePasses(design, values, sample, runner, scratch)
        if ready := study.in_batch(selection, partial(scored_together, design, sample)):
            information = ready[0].information
        else:
            passes, regressed = passes.allowing_for_trend()
            design, information = passes.design, regressed.fit.information
        terms = design.model.terms
        sizes = selection.weights[1]
        left = (information / (sizes * (1 - sizes / sizes.sum()))[: len(information)]).min()
        overlap = partial(check_overlap, left, sample, terms, roles, with_time=True)
        found = design.cautions + design.memo.once("overlap", overlap) + uneven

        curve, all_seen = None, np.empty(0, bool)
        groups = design.memo.once("groups", partial(_at_visits, selection.groups, design))
        if describe or times is not None:
            curve = CurveTimes.of(design.periods.cuts, design.slot_mass.sum(axis=0), times)
            all_seen = curve.all_seen(design.slot_mass, groups.first_time, groups.last_time)
        cuts = value_cuts(sample.values, QUANTILE_CUTS) if describe else None
        scored = ready[0] if ready else passes.score(regressed, curve, cuts)
        sums, skew, _, described = scored
        found += check_counts(sums, selection, roles)
        one_each = sample.values[np.cumsum(sample.visits) - 1]
        found += rarity_caution(study.outcome.name, selection, one_each, runner)
        pvalues = ready[1] if ready else pvalues_of(sums, skew, information)
        parts = differs_in(passes, scored, pvalues) if with_claims else ()
        effects = estimate_effects(sums, skew, all_seen) if len(groups) == 2 else None

        scratch.discard([block.slots for block in design.blocks])
        comparability = None
        if describe and roles.adjusts:
            model = Propensity(terms, design.model.log_odds, reference=roles.reference_or_usual)
            comparability = Comparability.of(selection, roles, model, runner)
        trend, descriptives = passes.ranking and passes.ranking.trend, None
        if described and curve and cuts is not None:
            descriptives = Descriptives.of(described, curve, cuts)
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
            found + (biases_of(study, selection, sample) if with_claims else []),
            comparability,
        )
