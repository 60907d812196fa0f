"""When the score test refuses, and when it answers with a warning."""

from __future__ import annotations

from xmed._core.errors import NotTestableError
from xmed._score.arithmetic.scores import ScoreSums
from xmed._study.adjustment import MANY_TERMS, POOR_OVERLAP, UNEVEN_WEIGHTS, check_weights
from xmed._study.cautions import RARE_LEVELS, RARE_OUTCOME, Caution
from xmed._study.roles import Roles
from xmed._study.selection import Selection
from xmed._study.study import Study

_FEWEST_IN_GROUP = 10  # subjects or clusters
_FEWEST_CLUSTERS = 20  # effective ones, in all

_ROUGH = (
    "so their p-values are rough. For randomised groups that were followed alike, the permutation "
    "test (--method permutation) is exact"
)
FEW_SUBJECTS = Caution("few subjects", f"a group has few subjects, {_ROUGH}.")
FEW_CLUSTERS = Caution("few clusters", f"there are few clusters, {_ROUGH} for whole clusters.")
KINDS = (
    FEW_SUBJECTS,
    FEW_CLUSTERS,
    RARE_LEVELS,
    MANY_TERMS,
    POOR_OVERLAP,
    UNEVEN_WEIGHTS,
    RARE_OUTCOME,
)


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
        f"Use the permutation test, med_test (--method permutation), with cluster={name!r}. If "
        f"the groups mix within clusters, and are not paired by a dimension, use strata={name!r}."
    )
    if fewest < 2:
        raise NotTestableError(
            f"All of {smallest} is in one cluster of {name!r}, so its difference cannot be told "
            "from that cluster's own. Use smaller clusters, or none."
        )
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


def check_subjects(study: Study, selection: Selection) -> list[Caution]:
    selection.require_comparable(repr(study.outcome.name), study.roles)
    selection.groups.require_overlap()
    return check_weights(selection.weights, selection.groups, study.roles)
