"""When the score test refuses, and when it answers with a warning."""

from __future__ import annotations

import numpy as np

from xmed._core.errors import NotTestableError, listed
from xmed._score.arithmetic.scores import ScoreSums
from xmed._study.arithmetic.terms import LevelCoding, Terms, explained_share
from xmed._study.cautions import RARE_LEVELS, RARE_OUTCOME, Caution, one_of_each
from xmed._study.roles import Roles, advice_on_lacking, too_many_levels
from xmed._study.sample import SampledSubjects
from xmed._study.selection import Selection

_FEWEST_IN_GROUP = 10  # subjects or clusters
_FEWEST_CLUSTERS = 20  # effective ones, in all
_OVERLAP_TO_WARN, _OVERLAP_TO_REFUSE = 0.25, 0.01  # the share of the information that is left
_RARE_TO_WARN, _RARE_TO_REFUSE = 0.1, 0.5  # the share of subjects at rare levels
_TERMS_TO_WARN, _TERMS_TO_REFUSE = 0.2, 0.5  # for each subject

_ROUGH = (
    "so their p-values are rough. For randomised groups that were followed alike, the permutation "
    "test (--method permutation) is exact"
)
FEW_SUBJECTS = Caution("few subjects", f"a group has few subjects, {_ROUGH}.")
FEW_CLUSTERS = Caution("few clusters", f"there are few clusters, {_ROUGH} within strata.")
MANY_TERMS = Caution(
    "many terms", "the covariates take many terms for the subjects. Adjust for fewer."
)
POOR_OVERLAP = Caution(
    "poor overlap",
    "the covariates or the times all but decide the group, so few like subjects are left to "
    "compare.",
)
KINDS = FEW_SUBJECTS, FEW_CLUSTERS, RARE_LEVELS, MANY_TERMS, POOR_OVERLAP, RARE_OUTCOME


def require_readings(selection: Selection, outcome: str, roles: Roles) -> None:
    groups = selection.groups
    causes = [f"have no {name!r}" for name in selection.lacking]
    if selection.n_outside.any():
        late = "after time zero, to compare with a baseline" * roles.has_baseline
        causes.append(f"have no reading {late or 'in the domain'}")
    if groups.subjects.min() < 2 and causes:
        raise NotTestableError(
            f"Group {groups.labels[groups.subjects.argmin()]!r} of {groups.name!r} has fewer than "
            f"two subjects, after leaving out those who {' or '.join(causes)}. "
            + advice_on_lacking(selection.lacking)
        )
    groups.require_two_subjects(repr(outcome))
    groups.require_overlap()


def check_terms(sample: SampledSubjects, terms: Terms, roles: Roles, n: int) -> list[Caution]:
    found = []
    described = zip(roles.covariates, terms.codings, sample.level_sizes, strict=True)
    for covariate, coding, sizes in described:
        rare = int(sizes[coding.rare].sum()) if isinstance(coding, LevelCoding) else 0
        if rare > _RARE_TO_REFUSE * n and np.count_nonzero(sizes) > 2:
            raise NotTestableError(too_many_levels(covariate.name, int((sizes > 0).sum()), n))
        if rare > _RARE_TO_WARN * n:
            found.append(
                RARE_LEVELS.saying(
                    f"{rare:,} of {n:,} subjects are at rare levels of {covariate.name!r}, which "
                    "count as one level, so the adjustment for it is only partial. Merge its "
                    "levels yourself."
                )
            )
    size = terms.size + terms.n_absorbed_terms
    need = f"Adjusting for {_names(roles)} takes {size:,} terms"
    advice = "Adjust for fewer covariates, or merge their levels."
    if size > _TERMS_TO_REFUSE * n:
        raise NotTestableError(f"{need}, and there are only {n:,} subjects. {advice}")
    if size > _TERMS_TO_WARN * n:
        found.append(
            MANY_TERMS.saying(f"{need} for {n:,} subjects, so the p-value is rough. {advice}")
        )
    return one_of_each(found)


def check_overlap(
    information: np.ndarray,
    selection: Selection,
    sample: SampledSubjects,
    terms: Terms,
    roles: Roles,
) -> list[Caution]:
    groups = selection.groups
    sizes = groups.subjects[: len(information)]
    left = (information / (sizes * (1 - sizes / groups.subjects.sum()))).min()
    if left >= _OVERLAP_TO_WARN:
        return []
    shares = [
        explained_share(coding, column, sample.group)
        for coding, column in zip(terms.codings, sample.covariates, strict=True)
    ]
    cause, advice = "The time of a reading", "Choose a domain in which all groups were measured."
    if shares and max(shares) > 0.5:
        cause = repr(roles.covariates[int(np.argmax(shares))].name)
        advice = "Leave it out of adjust, or keep to the subjects among whom the groups overlap."
    elif shares:
        cause += f", with {_names(roles)},"
        advice = "Adjust for less, or keep to the subjects and times in which the groups overlap."
    problem = f"{cause} all but decides the group of {groups.name!r}"
    if left < _OVERLAP_TO_REFUSE:
        raise NotTestableError(f"{problem}, so no like subjects are left to compare. {advice}")
    return [
        POOR_OVERLAP.saying(
            f"{problem}: only {left:.0%} of the information is left, and the answer "
            f"rests on the few subjects who are alike in that. {advice}"
        )
    ]


def check_counts(sums: ScoreSums, selection: Selection, roles: Roles) -> list[Caution]:
    groups, fewest = selection.groups, int(sums.holding.min())
    smallest = f"group {groups.labels[sums.holding.argmin()]!r} of {groups.name!r}"
    if roles.cluster is None:
        if fewest >= _FEWEST_IN_GROUP:
            return []
        return [
            FEW_SUBJECTS.saying(
                f"With only {fewest} subjects in {smallest}, the score test's p-value "
                "and interval are rough. The permutation test, med_test (--method permutation), is "
                "exact at any size, for randomised groups that were followed alike."
            )
        ]
    name, count = roles.cluster.name, sums.n_clusters
    advice = (
        "Use the permutation test, med_test (--method permutation): with strata="
        f"{name!r} if the "
        "groups mix within clusters, and else with each cluster as one subject."
    )
    if fewest < 2:
        raise NotTestableError(f"All of {smallest} is in one cluster of {name!r}. {advice}")
    effective = groups.subjects.sum() ** 2 / sums.squared_sizes
    if fewest >= _FEWEST_IN_GROUP and effective >= _FEWEST_CLUSTERS * (1 - 1e-9):
        return []
    return [
        FEW_CLUSTERS.saying(
            f"There are only {count:,} clusters of {name!r} (as good as "
            f"{effective:.0f} of equal size, and {fewest:,} hold {smallest}), so the score test's "
            f"p-value and interval are rough. {advice}"
        )
    ]


def _names(roles: Roles) -> str:
    return listed(each.name for each in roles.covariates)
