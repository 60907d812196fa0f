"""Make groups comparable: the covariates' terms, the propensity, and checks of both."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from xmed._core.errors import NotTestableError, listed
from xmed._core.jobs import Reduction, Runner, add_fields
from xmed._core.scratch import ScratchArray
from xmed._study.arithmetic import propensity
from xmed._study.arithmetic.balance import Balance, BalanceSums
from xmed._study.arithmetic.blocks import effective_sizes
from xmed._study.arithmetic.propensity import Likelihood, Propensity
from xmed._study.arithmetic.terms import LevelCoding, Terms, explained_share, with_largest_absorbed
from xmed._study.cautions import RARE_LEVELS, Caution, one_of_each
from xmed._study.groups import Groups
from xmed._study.roles import Roles, too_many_levels
from xmed._study.sample import SampledSubjects
from xmed._study.selection import Selection

_TILE_SUBJECTS = 2048  # whose arrays stay in the processor's cache
_OVERLAP_TO_WARN, _OVERLAP_TO_REFUSE = 0.25, 0.01  # the share of the information that is left
_RARE_TO_WARN, _RARE_TO_REFUSE = 0.1, 0.5  # the share of subjects at rare levels
_TERMS_TO_WARN, _TERMS_TO_REFUSE = 0.2, 0.5  # for each subject
_FEWEST_EFFECTIVE, _LEAST_EFFECTIVE_SHARE = 20, 0.25

MANY_TERMS = Caution(
    "many terms", "the covariates take many terms for the subjects. Adjust for fewer."
)
POOR_OVERLAP = Caution(
    "poor overlap",
    "the covariates or the times all but decide the group, so few like subjects are left to "
    "compare.",
)
UNEVEN_WEIGHTS = Caution(
    "uneven weights", "a few subjects hold most of a group's weight, so p-values are rough."
)


def tiles_of(subjects: np.ndarray) -> list[np.ndarray]:
    return np.split(subjects, range(_TILE_SUBJECTS, len(subjects), _TILE_SUBJECTS))


def terms_of(sample: SampledSubjects, sizes: np.ndarray) -> Terms:
    codings = with_largest_absorbed(sample.codings, sample.level_sizes)
    return Terms.of(codings, sample.covariates, sample.group, sample.cluster, sizes)


def checked_terms(
    sample: SampledSubjects, sizes: np.ndarray, roles: Roles
) -> tuple[Terms, list[Caution]]:
    terms = terms_of(sample, sizes)
    return terms, _check_terms(sample, terms, roles, int(sizes.sum()))


def fit_log_odds(
    selection: Selection, sample: SampledSubjects, terms: Terms, runner: Runner
) -> np.ndarray:
    """Fitted to the sample, and from there to everyone, which takes two to five passes."""
    sizes = selection.groups.subjects
    coefficients = propensity.without_terms(selection.weights[1], terms)
    if coefficients.shape[1] == 1:
        return coefficients
    whole = len(sample.group) == sizes.sum()
    fewest = np.bincount(sample.group, minlength=len(sizes)).min()
    if whole or fewest > 10 * (terms.size + terms.n_levels):
        columns = terms.columns(sample.covariates), terms.levels(sample.covariates)

        def in_sample(trial: np.ndarray) -> Likelihood:
            return propensity.likelihood(trial, *columns, sample.group, sample.weight)

        fit = propensity.fitted(coefficients, in_sample, 1e-6)
        if whole:
            return fit
        # What is only the sample's noise would take more passes to undo than it saves.
        gains = (in_sample(fit).value - in_sample(coefficients).value).clip(min=1e-9)
        kept = (1 - 0.75 * coefficients.shape[1] / gains).clip(min=0)
        coefficients = coefficients + kept[:, None] * (fit - coefficients)
    over_everyone = partial(LIKELIHOOD.run, runner, selection.subject_arrays, terms)
    return propensity.fitted(coefficients, over_everyone, 1.0)


def _likelihood(subjects: ScratchArray, terms: Terms, log_odds: np.ndarray) -> Likelihood:
    def of_tile(tile: np.ndarray) -> Likelihood:
        columns = Propensity(terms, log_odds).columns(tile)
        return propensity.likelihood(log_odds, *columns, tile["group"], tile["weight"])

    return reduce(add_fields, map(of_tile, tiles_of(subjects.load())))


def _balance_sums(subjects: ScratchArray, model: Propensity) -> BalanceSums:
    # Larger tiles than the others', since each covariate takes some calls for every tile.
    records, size = subjects.load(), 8 * _TILE_SUBJECTS
    tiles = np.split(records, range(size, len(records), size))
    return reduce(add_fields, (BalanceSums.of(tile, model) for tile in tiles))


LIKELIHOOD = Reduction("propensity", _likelihood, add_fields)
_BALANCE = Reduction("balance", _balance_sums, add_fields)


@dataclass(frozen=True)
class Comparability:
    """Who was compared, and how alike the groups were: what an adjusted result accounts for."""

    excluded: dict[str, np.ndarray]  # by the reason, in order: [group]
    weights: np.ndarray  # [power from 0 to 4, group]: of the final weights
    balance: list[Balance]  # empty without a propensity
    propensities: np.ndarray | None  # see `BalanceSums`
    information_left: float  # the overlap of all the groups, as a share of that with no covariates

    @classmethod
    def of(
        cls, selection: Selection, roles: Roles, model: Propensity | None, runner: Runner
    ) -> Comparability:
        late = "after the baseline" if roles.has_baseline else "in the domain"
        reasons = ["no reading", f"no reading {late}"]
        reasons += [f"no {each.name}" for each in roles.of_subjects]
        excluded: dict[str, np.ndarray] = {}
        for reason, counts in zip(reasons, selection.excluded, strict=True):
            if counts.any() or not excluded:
                excluded[reason] = excluded.get(reason, 0) + counts
        if model is None or not roles.covariates:
            return cls(excluded, selection.weights, [], None, 1.0)
        sums, sizes = _BALANCE.run(runner, selection.subject_arrays, model), selection.weights[1]
        balance = list(map(Balance.of, model.terms.codings, sums.covariates))
        left = sums.overlap * (1 / sizes).sum()
        return cls(excluded, sums.weights, balance, sums.propensities, float(left))


def _check_terms(sample: SampledSubjects, terms: Terms, roles: Roles, n: int) -> list[Caution]:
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
    left: float, sample: SampledSubjects, terms: Terms, roles: Roles, with_time: bool
) -> list[Caution]:
    """`left` is the share of the information that the covariates leave, `with_time` or alone."""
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
        cause = f"{cause}, with {_names(roles)}," if with_time else f"The set of {_names(roles)}"
        advice = "Adjust for less, or keep to the subjects and times in which the groups overlap."
    problem = f"{cause} all but decides the group of {roles.name!r}"
    if len(roles.labels) > 2 and not with_time:
        problem = f"{cause} all but rules out some group of {roles.name!r} for most subjects"
        advice += " Or compare fewer groups at once, with groups= (--groups)."
    if left < _OVERLAP_TO_REFUSE:
        raise NotTestableError(f"{problem}, so no like subjects are left to compare. {advice}")
    return [
        POOR_OVERLAP.saying(
            f"{problem}: only {left:.0%} of the information is left, and the answer "
            f"rests on the few subjects who are alike in that. {advice}"
        )
    ]


def check_weights(powers: np.ndarray, groups: Groups, roles: Roles) -> list[Caution]:
    """`powers` are those of the weights that the method uses. Only the thinnest group counts."""
    effective = effective_sizes(powers)
    at = int(effective.argmin())
    size, n = effective[at], groups.subjects[at]
    if size >= max(min(_FEWEST_EFFECTIVE, 0.8 * n), _LEAST_EFFECTIVE_SHARE * n):
        return []
    who = f" of group {groups.labels[at]!r}" * (len(groups) > 1)
    advice = ["Trim the largest weights"] * bool(roles.weights)
    if roles.covariates and roles.population != "overlap":
        advice.append("use population='overlap' (--population overlap)")
    remedy = " or ".join(advice) or "adjust for less"
    problem = (
        f"The weights are so uneven that the {n:,} subjects{who} have an effective sample size "
        f"of {size:,.{int(size < 10)}f}"
    )
    remedy = f"{remedy[0].upper()}{remedy[1:]}."
    if size < 1.2:
        raise NotTestableError(f"{problem}: one of them has nearly all the weight. {remedy}")
    return [UNEVEN_WEIGHTS.saying(f"{problem}, so p-values and intervals are rough. {remedy}")]


def _names(roles: Roles) -> str:
    return listed(each.name for each in roles.covariates)
