"""The warnings that a test's findings call for. Each names what to do."""

from __future__ import annotations

from collections.abc import Iterator

from xmed._core.errors import listed
from xmed._med.arithmetic.checks import Outliers
from xmed._med.arithmetic.noise import Noise, variances_to_add
from xmed._med.nulls import BootstrapNull
from xmed._med.run import MedFindings
from xmed._study.arithmetic.multiplicity import LEVEL
from xmed._study.cautions import INFORMATIVE_VISITS, warning, warning_if_resampled

OR_SCORE_TEST = "or xmed.score_test (--method score)"
USE_SUBJECT_WEIGHTS = f"Use weighting='subjects' (--weighting subjects), {OR_SCORE_TEST}."
USE_DETREND = f"Use detrend=True (--detrend), {OR_SCORE_TEST}."
USE_COMMON_DOMAIN = "Narrow the domain (--domain), or leave it and the grid at their defaults."

_THIN_SHARE_TO_WARN = 0.25


def advice_on_unlike_visits(smallest: int) -> str:
    """The bootstrap would send a small group back to the permutation test."""
    if smallest < BootstrapNull.fewest_subjects:
        return "Use xmed.score_test (--method score)."
    return f"Use method='bootstrap' (--method bootstrap), {OR_SCORE_TEST}."


def cautions(found: MedFindings) -> Iterator[str]:
    if found.coverage is not None:
        yield from _of_follow_up(found)
    for each in found.outliers:
        yield (
            f"{outlier_words(each, found.outcomes[each.outcome].name)}, with {each.share:.0%} of "
            "all the readings' distance from their median. That can hide a real difference. "
            "Correct what is mistyped, or use xmed.score_test (--method score), which uses ranks."
        )
    if found.carriers and found.null.pvalue()[0] <= LEVEL:
        n_subjects = found.readings.groups.subjects.sum()
        yield warning_if_resampled(found.outcomes[0].name, found.carriers, n_subjects)
    if found.noise is not None and any(each.heavy_tailed for each in found.noise):
        yield _of_heavy_tails(found.noise)
    strata = found.readings.strata
    if strata.n_unmixed:
        stuck = int((strata.repeats * strata.sizes)[~strata.mixed].sum())
        yield (
            f"{strata.n_unmixed:,} of {strata.repeats.sum():,} strata hold only one group "
            f"(such as {listed(strata.unmixed_examples)}), so {stuck:,} subjects keep their label "
            "in every permutation."
        )
    if found.coverage is not None and found.null.thin_share > _THIN_SHARE_TO_WARN:
        yield (
            f"On {found.null.thin_share:.0%} of the domain a group has fewer than two "
            "subjects in the window, and those times count as zero. Widen the bandwidth, or "
            "narrow the domain."
        )
    if failed := sum(bool(pair.reason) for pair in found.pairs):
        yield f"{failed} pairs of groups could not be compared; see result.pairwise."


def outlier_words(outliers: Outliers, name: str) -> str:
    farthest = f"{outliers.value:g} at time {outliers.time:g}"
    if outliers.number == 1:
        return f"One reading of {name!r}, {farthest}, dominates the result"
    return f"{outliers.number} readings of {name!r}, such as {farthest}, dominate the result"


def _of_follow_up(found: MedFindings) -> Iterator[str]:
    approach, groups, null = found.approach, found.readings.groups, found.settings.null
    if approach.design.differs and null.assumes_exchangeable:
        visits = " and ".join(f"{each:.3g}" for each in groups.readings / groups.subjects)
        yield (
            f"The groups' {approach.design.verdict} (readings per subject: {visits}), so subjects "
            f"may not be exchangeable and the permutation p-value may be too small. "
            + advice_on_unlike_visits(groups.subjects.min())
        )
    if approach.informative_visits:
        yield warning(INFORMATIVE_VISITS)
    if approach.reaches_past_a_group(groups):
        yield (
            f"The domain, {approach.plan.grid[0]:g} to {approach.plan.grid[-1]:g}, reaches past a "
            f"group's follow-up ({_follow_ups(found)}). Curves are extrapolated there, which can "
            f"create a difference. {USE_COMMON_DOMAIN}"
        )
    if approach.trend_left:
        yield (
            "The outcome changes over time and the groups' visit times differ, which can hide a "
            f"difference or create one. {USE_DETREND}"
        )
    if approach.ties_on_trend:
        yield (
            "Many values are equal, their shares change over time, and the groups' visit times "
            "differ. That can hide a difference. Use xmed.score_test (--method score)."
        )
    if approach.lopsided_left:
        yield (
            "Follow-up is lopsided: most subjects are seen in a small part of the domain, so the "
            f"mean over time is mostly noise. {USE_SUBJECT_WEIGHTS}"
        )
    if (smallest := int(groups.subjects.min())) < null.fewest_subjects:
        yield (
            f"Group {groups.labels[groups.subjects.argmin()]!r} has {smallest} subjects, and the "
            f"{found.settings.method} needs about {null.fewest_subjects} in each to hold its "
            "level. Use method='permutation' (--method permutation)."
        )


def _follow_ups(found: MedFindings) -> str:
    groups = found.readings.groups
    shortest = dict.fromkeys([groups.first_time.argmax(), groups.last_time.argmin()])
    return "; ".join(
        f"{groups.labels[at]!r} was seen from {groups.first_time[at]:g} to {groups.last_time[at]:g}"
        for at in shortest
    )


def _of_heavy_tails(noise: list[Noise]) -> str:
    finding = "The noise is far from Gaussian: a few large jumps dominate its estimated variance."
    if not variances_to_add(noise).any():
        return f"{finding} The groups' estimates differ no more than by chance, so none was added."
    return (
        f"{finding} Adding Gaussian noise can then create a difference, so the p-value may be "
        "too small. Transform the values (try logarithms), or use noise='equal'."
    )
