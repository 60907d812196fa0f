"""A call's arguments as a question: which column plays which role."""

from __future__ import annotations

import shlex
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import xarray as xr

from xmed._cohort import layout
from xmed._cohort.covariates import with_categories
from xmed._cohort.dimension_groups import PAIRED_BY, group_dimension, with_dimension_as_group
from xmed._cohort.select import select_where
from xmed._core.arguments import expanded, fits, is_pattern, plain
from xmed._core.errors import InputError, warn
from xmed._study.groups import plain_label
from xmed._study.options import Offer, as_names, checked_options, is_given
from xmed._study.outcomes import outcome_names


@dataclass(frozen=True)
class Question:
    """The names of columns, and what narrows them. None stands for a role that nothing plays."""

    outcomes: Sequence[Hashable] | None = None  # in a screen, None is all of them
    group: Hashable = None
    groups: Sequence[Any] | None = None  # the labels to compare; None is all
    reference: Any = None  # one of the labels
    exposure: Hashable = None  # an amount, in place of a group
    baseline: Hashable = None
    adjust: Sequence[Hashable] = ()
    cluster: Hashable = None
    strata: Sequence[Hashable] = ()
    weights: Hashable = None
    population: str = "overlap"  # whom the covariates' weights stand for
    domain: tuple[float, float] | None = None
    offset: Hashable = None  # the time at risk
    by: Hashable = None  # what gives the subgroups
    pairs: Hashable = None  # what names a member under the labels of a dimension

    @classmethod
    def of(cls, outcomes: Any, options: Mapping[str, Any]) -> Question:
        """From the options of a function or a command, of which it takes those that are roles."""
        given = {each.name: options.get(each.name) for each in fields(cls)} | {"outcomes": outcomes}
        roles: dict[str, Any] = {name: each for name, each in given.items() if each is not None}
        lists: dict[str, Any] = {
            n: as_names(roles[n]) for n in ("outcomes", "adjust", "strata") if n in roles
        }
        roles.update(lists)
        return cls(**roles)

    @property
    def compared(self) -> Hashable:
        """The name of the group or of the exposure."""
        return self.exposure if self.group is None else self.group

    @property
    def covariates(self) -> list[str]:
        """All the columns that it names but the outcomes."""
        named = [self.group, self.exposure, *self.strata, *self.adjust]
        named += [self.baseline, self.cluster, self.weights, self.offset, self.by]
        return list(dict.fromkeys(str(name) for name in named if name is not None))

    def with_patterns_expanded(self, cohort: xr.Dataset, of_outcomes: bool) -> Question:
        """In `adjust`, and in a screen's outcomes. A pattern takes no column that has a role."""
        question = self
        if any(map(is_pattern, self.adjust)):
            known = layout.covariates(cohort) | layout.changing_covariates(cohort)
            taken = replace(self, adjust=()).covariates
            question = replace(self, adjust=expanded(self.adjust, known, taken, "covariate"))
        if of_outcomes and self.outcomes and any(map(is_pattern, self.outcomes)):
            names = expanded(self.outcomes, outcome_names(cohort), question.covariates, "outcome")
            question = replace(question, outcomes=names)
        return question

    def require_distinct_roles(self) -> None:
        name = str(self.compared)
        others = {
            "in adjust": self.adjust,
            "in cluster": [self.cluster],
            "the baseline": [self.baseline],
            "the weights": [self.weights],
            "the offset": [self.offset],
            "the subgroups": [self.by],
        }
        for role, names in others.items():
            if name in [str(each) for each in names if each is not None]:
                raise InputError(
                    f"{self.exposure!r} is the exposure, so it cannot also be allowed for."
                    if self.group is None
                    else f"{self.group!r} gives the groups, so it cannot also be {role}."
                )


@dataclass(frozen=True)
class Call:
    """What a public function was asked, checked once on entry."""

    cohort: xr.Dataset  # of the subjects who meet `where`, with `categorical` marked
    question: Question
    options: dict[str, Any]  # the method's own that the function has, with `where` and the rest
    given: frozenset[str]  # the options that were neither None nor left at a default that can tell
    whole_cohort: xr.Dataset  # before `where`

    @classmethod
    def of(cls, offer: Offer, arguments: Mapping[str, Any]) -> Call:
        """From a function's `arguments`, which have `cohort`, and `value` or `values`."""
        cohort, categorical = arguments["cohort"], rereadable(arguments.get("categorical"))
        layout.checked_rowsize(cohort)
        options = checked_options(offer, arguments, cohort.variables[layout.TIME].attrs)
        outcomes = as_names(arguments["value"]) if "value" in arguments else arguments["values"]
        question = Question.of(outcomes, options)
        if "exposure" in options:
            _require_group_or_exposure(question)
        question.require_distinct_roles()
        question = question.with_patterns_expanded(cohort, of_outcomes="values" in arguments)
        if question.group is not None and group_dimension(cohort, question.group) is not None:
            named = question.group, question.groups, question.outcomes
            cohort = with_dimension_as_group(cohort, *named, options.get("paired", True))
            question = _with_pairs(question, cohort.attrs.get(PAIRED_BY), options)
        options |= {"where": arguments.get("where"), "categorical": categorical}
        chosen = with_categories(select_where(cohort, options["where"]), categorical)
        warn_of_idle_categories(categorical, question)
        given = frozenset(name for name in options if is_given(arguments.get(name)))
        return cls(chosen, question, options, given, cohort)

    def identity(self, method: str) -> dict[str, Any]:
        """All that it asks, for a checkpoint."""
        return {**self.keywords(), "method": method, "group": str(self.question.group)}

    def keywords(self) -> dict[str, Any]:
        """The options as a recorded call has them, in plain types."""
        found = {
            name: each for name, each in self.options.items() if name not in ("group", "groups")
        }
        for name in found.keys() & {"exposure", "baseline", "cluster", "weights", "offset", "by"}:
            found[name] = None if found[name] is None else str(found[name])
        for name in found.keys() & {"adjust", "strata"}:
            found[name] = [str(each) for each in found[name] or ()] or None
        if found.get("population") == Question.population:
            found["population"] = None
        if found.get("paired"):
            del found["paired"]
        if found.get("course") == "auto":
            found["course"] = None
        if found.get("reference") is not None:
            found["reference"] = plain_label(plain(found["reference"]))
        return found


def _with_pairs(question: Question, pairs: str | None, options: Mapping[str, Any]) -> Question:
    if pairs is None:
        return question
    if "cluster" not in options:
        raise InputError(
            f"Members appear under several labels of {question.group!r}, and this function cannot "
            "pair them. Use med_test, score_test or estimate."
        )
    return replace(question, pairs=pairs, cluster=question.cluster or pairs)


def _require_group_or_exposure(question: Question) -> None:
    if (question.group is None) == (question.exposure is None):
        raise InputError(
            "Give either group (--group), to compare groups, or exposure (--exposure), for "
            "the effect of one unit of an amount."
        )
    if question.group is None and not (question.reference is None and question.groups is None):
        raise InputError("An exposure is an amount, so it has no reference and no groups.")


def rereadable(names: Any) -> Any:
    """An iterator as a list, since names are read more than once."""
    return list(names) if isinstance(names, Iterator) else names


def warn_of_idle_categories(categorical: Any, question: Question) -> None:
    """`categorical` is easily taken for a way to adjust."""
    from xmed._io.chunks import fold

    used = {fold(name) for name in question.covariates}
    for name in map(str, [] if categorical is None else as_names(categorical)):
        if not any(fits(fold(name), each) for each in used):
            warn(
                f"{name!r} is not adjusted for: categorical (--categorical) only says how to read "
                f"it. To adjust for it, name it in adjust too (--adjust {shlex.quote(name)})."
            )
