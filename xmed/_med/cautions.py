"""The warnings that a test's findings call for. Each names what to do."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from xmed._cohort.definition import counted
from xmed._core.errors import NotTestableError, listed
from xmed._med.arithmetic.checks import Outliers, shares_differ
from xmed._med.arithmetic.noise import Noise, variances_to_add
from xmed._med.design import Approach
from xmed._med.nulls import BootstrapNull
from xmed._med.readings import Readings
from xmed._med.settings import MedSettings
from xmed._study.arithmetic.balance import Balance
from xmed._study.arithmetic.blocks import effective_sizes
from xmed._study.arithmetic.multiplicity import LEVEL
from xmed._study.cautions import (
    INFORMATIVE_VISITS,
    RARE_OUTCOME,
    Caution,
    all_but,
    selection_cautions,
)
from xmed._study.groups import Groups
from xmed._study.outcomes import Outcome
from xmed._study.roles import Roles

if TYPE_CHECKING:
    from xmed._med.run import MedFindings

_THIN_SHARE_TO_WARN = 0.25
_GAP_TO_WARN = 0.25  # standard deviations, after weighting

_OR_SCORE_TEST = "or xmed.score_test (--method score)"
_USE_SUBJECT_WEIGHTS = f"Use weighting='subjects' (--weighting subjects), {_OR_SCORE_TEST}."
_USE_DETREND = f"Use detrend=True (--detrend), {_OR_SCORE_TEST}."
_USE_COMMON_DOMAIN = "Narrow the domain (--domain), or leave it and the grid at their defaults."
_USE_PERMUTATION = "Use method='permutation' (--method permutation)."
_IF_RARE = (
    "The p-value then also turns on when the others were seen, and can be much too small unless "
    "the groups were followed alike. Compare the groups' counts of those who depart from it, as by "
    "Fisher's exact test."
)

PAST_FOLLOW_UP = Caution(
    "past follow-up",
    "the domain reaches past a group's follow-up, which can create a difference. "
    + _USE_COMMON_DOMAIN,
)
TREND = Caution(
    "trend",
    "there is a trend and the groups' visit times differ, which can hide a difference or create "
    f"one. {_USE_DETREND}",
    "The outcome changes over time and the groups' visit times differ, which can hide a "
    f"difference or create one. {_USE_DETREND}",
)
TIES = Caution(
    "ties",
    "many values are equal and the groups' visit times differ, which can hide a difference. Use "
    "method='score' (--method score).",
    "Many values are equal, their shares change over time, and the groups' visit times differ. "
    "That can hide a difference. Use xmed.score_test (--method score).",
)
LOPSIDED_FOLLOW_UP = Caution(
    "lopsided follow-up",
    f"follow-up is lopsided, so the mean over time is mostly noise. {_USE_SUBJECT_WEIGHTS}",
    "Follow-up is lopsided: most subjects are seen in a small part of the domain, so the mean "
    f"over time is mostly noise. {_USE_SUBJECT_WEIGHTS}",
)
OUTLIERS = Caution(
    "outliers",
    "a few readings dominate the result; see the columns outlier_value and outlier_time. Correct "
    "what is mistyped, or use method='score' (--method score).",
)
UNMIXED_STRATA = Caution("unmixed strata", "some strata hold only one group.")
UNEVEN_STRATA = Caution(
    "uneven strata",
    "the groups' shares differ between strata. Permuting within them keeps the difference that the "
    "strata make, which can hide a real one entirely, and the effect size and quantiles do not "
    "allow for them. Give their covariates as adjust instead (--adjust, with --method asymptotic).",
)
PERMUTED_WEIGHTS = Caution(
    "permuted weights",
    "permutation is exact only if the groups were assigned regardless of the weights, which is not "
    "so for propensity weights or for groups that were sampled differently. Use "
    "method='asymptotic' (--method asymptotic), with any strata as adjust (--adjust).",
)
UNBALANCED = Caution(
    "unbalanced",
    "the groups still differ in a covariate after weighting, which can confound the comparison. "
    "Keep to the subjects among whom the groups overlap.",
)
READ_OUTSIDE = Caution(
    "read outside",
    "this checkpoint is of an earlier xmed, whose windows reached past the domain. It was resumed "
    "in the same way, so readings from outside the domain enter the result. To leave them out, "
    "start a new checkpoint.",
)
RARE = replace(RARE_OUTCOME, brief=f"few subjects ever depart from one value. {_IF_RARE}")


def unlike_visits(smallest: int) -> Caution:
    return Caution(
        "unlike visits",
        "the groups' visit patterns differ, so their permutation p-values may be too small; see "
        f"the design column. {_advice_on_unlike_visits(smallest)}",
    )


def _advice_on_unlike_visits(smallest: int) -> str:
    """The bootstrap would send a small group back to the permutation test."""
    if smallest < BootstrapNull.fewest_subjects:
        return "Use xmed.score_test (--method score)."
    return f"Use method='bootstrap' (--method bootstrap) or 'asymptotic', {_OR_SCORE_TEST}."


def few_subjects(settings: MedSettings, roles: Roles) -> Caution:
    null = settings.null
    fewest = (
        f"{null.fewest_clusters} clusters" if roles.cluster else f"{null.fewest_subjects} subjects"
    )
    return Caution(
        "few clusters" if roles.cluster else "few subjects",
        f"a group has under {fewest}, too few for the {settings.null_name}. "
        + _advice_on_few(roles),
    )


def _advice_on_few(roles: Roles) -> str:
    if roles.covariates or roles.weights_vary:
        return "Take p-values as rough, and compare with xmed.score_test (--method score)."
    if roles.cluster:
        return f"{_USE_PERMUTATION} If the groups mix within clusters, give those as strata."
    return _USE_PERMUTATION


def require_clusters(readings: Readings, roles: Roles) -> None:
    groups, holding = readings.groups, readings.units.holding
    if roles.cluster and holding.min() < 2:
        raise NotTestableError(
            f"All of group {groups.labels[holding.argmin()]!r} of {groups.name!r} is in one "
            f"cluster of {roles.cluster.name!r}, so its difference cannot be told from that "
            "cluster's own. Use smaller clusters, or none."
        )


def of_balance(balance: list[Balance], roles: Roles) -> Iterator[Caution]:
    gaps = [each.differences[1] for each in balance]
    if gaps[at := int(np.argmax(gaps))] > _GAP_TO_WARN:
        other = ", or use population='overlap' (--population overlap)"
        yield UNBALANCED.saying(
            f"After weighting, the groups still differ in {roles.covariates[at].name!r} by "
            f"{min(gaps[at], 100):.2f} standard deviations, which can confound the comparison, and "
            "the quantile differences most of all. Keep to the subjects among whom the groups "
            f"overlap{other * (roles.population != 'overlap')}."
        )


def of_units(readings: Readings, settings: MedSettings, roles: Roles) -> Iterator[Caution]:
    units, null, labels = readings.units, settings.null, readings.groups.labels
    fewest, sizes = null.fewest_subjects, units.holding
    if roles.cluster and not null.assumes_exchangeable:
        fewest, sizes = null.fewest_clusters, np.rint(effective_sizes(units.weights)).astype(int)
    if sizes[at := int(sizes.argmin())] < fewest:
        has = f"{sizes[at]} subjects"
        if roles.cluster:
            has = f"{units.holding[at]} clusters of {roles.cluster.name!r}"
            has += f", as good as {sizes[at]} of equal size" * int(sizes[at] < units.holding[at])
        yield few_subjects(settings, roles).saying(
            f"Group {labels[at]!r} has {has}, and the {settings.null_name} needs about {fewest} in "
            f"each to hold its level. {_advice_on_few(roles)}"
        )
    if roles.weights_vary and null.assumes_exchangeable:
        yield PERMUTED_WEIGHTS


def cautions_of(found: MedFindings) -> Iterator[Caution]:
    """Of a single test."""
    if found.coverage is not None:
        yield from of_follow_up(found.approach, found.readings.groups, found.settings)
        yield from of_units(found.readings, found.settings, found.roles)
    yield from found.adjustment.cautions if found.adjustment else ()
    yield from selection_cautions(found.selection) if found.selection else ()
    groups, domain = found.readings.groups, found.settings.domain
    if domain and found.settings.reads_all_times and domain[0] < domain[1]:
        outside = groups.first_time.min() < domain[0] or groups.last_time.max() > domain[1]
        yield from [READ_OUTSIDE] * bool(outside)
    yield from of_outliers(found.outliers, found.outcomes)
    if found.carriers and found.null.pvalue()[0] <= LEVEL:
        n_subjects = found.readings.groups.subjects.sum()
        yield RARE.saying(
            f"{all_but(found.outcomes[0].name, found.carriers, n_subjects)}. {_IF_RARE}"
        )
    if found.noise is not None and any(each.heavy_tailed for each in found.noise):
        yield Caution("heavy-tailed noise", particulars=_of_heavy_tails(found.noise))
    yield from of_strata(found.readings)
    if found.coverage is not None and found.null.thin_share > _THIN_SHARE_TO_WARN:
        yield Caution(
            "thin windows",
            f"on {found.null.thin_share:.0%} of the domain a group has fewer than two "
            "subjects in the window, and those times count as zero. Widen the bandwidth, or "
            "narrow the domain.",
        )
    if failed := sum(bool(pair.reason) for pair in found.pairs):
        yield Caution(
            "pairs",
            f"{counted(failed, 'pair')} of groups could not be compared; see result.pairwise.",
        )


def of_outliers(outliers: Sequence[Outliers], outcomes: Sequence[Outcome]) -> Iterator[Caution]:
    for each in outliers:
        yield OUTLIERS.saying(
            f"{outlier_words(each, outcomes[each.outcome].name)}, with {each.share:.0%} of "
            "all the readings' distance from their median. That can hide a real difference. "
            "Correct what is mistyped, or use xmed.score_test (--method score), which uses ranks."
        )


def of_strata(readings: Readings) -> Iterator[Caution]:
    strata, units = readings.strata, "clusters" if readings.units.clustered else "subjects"
    if shares_differ(strata):
        yield UNEVEN_STRATA
    if strata.n_unmixed:
        stuck = int((strata.repeats * strata.sizes)[~strata.mixed].sum())
        yield UNMIXED_STRATA.saying(
            f"{strata.n_unmixed:,} of {strata.repeats.sum():,} strata hold only one group "
            f"(such as {listed(strata.unmixed_examples)}), so {stuck:,} {units} keep their label "
            "in every permutation."
        )


def of_follow_up(approach: Approach, groups: Groups, settings: MedSettings) -> Iterator[Caution]:
    smallest = int(groups.subjects.min())
    if approach.design.differs and settings.null.assumes_exchangeable:
        visits = " and ".join(f"{each:.3g}" for each in groups.readings / groups.subjects)
        yield unlike_visits(smallest).saying(
            f"The groups' {approach.design.verdict} (readings per subject: {visits}), so subjects "
            f"may not be exchangeable and the permutation p-value may be too small. "
            + _advice_on_unlike_visits(smallest)
        )
    if approach.informative_visits:
        yield INFORMATIVE_VISITS
    if approach.reaches_past_a_group(groups):
        yield PAST_FOLLOW_UP.saying(
            f"The domain, {approach.plan.grid[0]:g} to {approach.plan.grid[-1]:g}, reaches past a "
            f"group's follow-up ({_follow_ups(groups)}). Curves are extrapolated there, which can "
            f"create a difference. {_USE_COMMON_DOMAIN}"
        )
    if approach.trend_left:
        yield TREND
    if approach.ties_on_trend:
        yield TIES
    if approach.lopsided_left:
        yield LOPSIDED_FOLLOW_UP


def _follow_ups(groups: Groups) -> str:
    shortest = dict.fromkeys([groups.first_time.argmax(), groups.last_time.argmin()])
    return "; ".join(
        f"{groups.labels[at]!r} was seen from {groups.first_time[at]:g} to {groups.last_time[at]:g}"
        for at in shortest
    )


def outlier_words(outliers: Outliers, name: str) -> str:
    farthest = f"{outliers.value:g} at time {outliers.time:g}"
    if outliers.number == 1:
        return f"One reading of {name!r}, {farthest}, dominates the result"
    return f"{outliers.number} readings of {name!r}, such as {farthest}, dominate the result"


def _of_heavy_tails(noise: list[Noise]) -> str:
    finding = "The noise is far from Gaussian: a few large jumps dominate its estimated variance."
    if not variances_to_add(noise).any():
        return f"{finding} The groups' estimates differ no more than by chance, so none was added."
    return (
        f"{finding} Adding Gaussian noise can then create a difference, so the p-value may be "
        "too small. Transform the values (try logarithms), or use noise='equal'."
    )
