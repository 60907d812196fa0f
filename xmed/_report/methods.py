"""One record for each method, so that no other code asks which method it has."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import wraps
from importlib import import_module
from types import ModuleType
from typing import ParamSpec, TypeVar, cast, get_args

import xarray as xr

from xmed._core.choices import MethodName, NullName
from xmed._core.errors import InputError


@dataclass(frozen=True)
class Method:
    """What a method takes and gives. Its modules are imported when they are first used."""

    name: str  # in a sentence
    package: str
    tests: tuple[str, ...]  # what its results have as their attribute `test`
    choices: tuple[str, ...]  # that pick it as `method=`
    commands: tuple[str, ...]  # that can run it
    called_by: str  # how to ask for it, in a sentence
    options: tuple[str, ...]  # the keywords that not every method takes
    refusal: str  # what is said of another method's keyword, around `{reason}` and `{called_by}`
    reasons: Mapping[str, str]  # by keyword
    screen_columns: tuple[str, ...]  # that its tables and figures need; the first is the effect
    screen_plots: tuple[str, ...]  # the first is the default
    report_plots: tuple[str, ...]  # of a screen

    @property
    def text(self) -> ModuleType:
        """For a result: METHOD, title, finding, answers, tables, settings and as_text."""
        return self._module("words")

    @property
    def plots(self) -> ModuleType:
        """For a result: CAPTIONS and panels_of."""
        return self._module("plots")

    @property
    def screen_run(self) -> ModuleType:
        """run_screen, which checks the method's settings and tests the outcomes."""
        return self._module("screen")

    @property
    def screen_dataset(self) -> ModuleType:
        """as_dataset, of what run_screen found."""
        return self._module("screen")

    @property
    def screen_text(self) -> ModuleType:
        """For a screen: caveat, settings, columns and json_fields; and for a forest, contrast."""
        return self._module("words")

    def _module(self, name: str) -> ModuleType:
        return import_module(f"xmed._{self.package}.{name}")


_NO_WINDOW = "it ranks readings within periods of time, and has no smoothing window"
_NO_RESAMPLES = "its p-value comes from a formula, with no resampling"
_SMOOTHING = ("bandwidth", "kernel", "grid")
_RESAMPLING = ("n_resamples", "rng", "method", "engine", "pairs_limit", "checkpoint")

MED = Method(
    name="the paper's test",
    package="med",
    tests=("med", "energy"),
    choices=get_args(NullName),
    commands=("test", "screen"),
    called_by="med_test (--method permutation)",
    options=(*_SMOOTHING, *_RESAMPLING, "detrend", "weighting", "strata", "noise"),
    refusal="belongs to the score test: {reason}. Use {called_by}.",
    reasons={
        "adjust": "resampling cannot adjust for covariates, though it can permute within strata",
        "baseline": "resampling cannot adjust for a baseline",
        "cluster": "resampling takes subjects to be independent, though it can permute within "
        "strata",
        "reference": "the energy distance has no direction, and every pair of groups is compared",
    },
    screen_columns=("effect_size", "n_resamples", "design", "detrend", "domain_rule", "weighting"),
    screen_plots=("ranking", "qq"),
    report_plots=("ranking",),
)
SCORE = Method(
    name="the score test",
    package="score",
    tests=("score",),
    choices=("score",),
    commands=("test", "screen"),
    called_by="xmed.score_test, or method='score' in a screen (--method score)",
    options=("adjust", "baseline", "cluster", "reference"),
    refusal="does not apply to the score test: {reason}. Leave it out, or use {called_by}.",
    reasons={
        **dict.fromkeys(_SMOOTHING, _NO_WINDOW),
        **dict.fromkeys(_RESAMPLING, _NO_RESAMPLES),
        "detrend": "it always takes out the trend that the groups share",
        "weighting": "it always weighs times by the subjects seen then",
        "strata": "it permutes nothing. Give the covariate as adjust, or matched sets as cluster",
        "noise": "it compares the values as they were measured",
    },
    screen_columns=(
        *("effect", "effect_low", "effect_high", "log10_pvalue"),
        *(
            "pvalue_level",
            "pvalue_course",
            "pvalue_shape",
            "caution",
            "differs_in",
            "effect_pvalue",
        ),
    ),
    screen_plots=("forest", "ranking", "qq"),
    report_plots=("forest", "qq"),
)
ESTIMATE = Method(
    name="the estimate",
    package="estimate",
    tests=("estimate",),
    choices=("estimate",),
    commands=("estimate", "screen"),
    called_by="xmed.estimate (xmed estimate), or method='estimate' in a screen (--method estimate)",
    options=("adjust", "cluster", "reference", "baseline", "exposure", "at", "scale", "terms"),
    refusal="does not apply to the estimate: {reason}. Leave it out.",
    reasons={
        **dict.fromkeys(_SMOOTHING, "it fits a model of time, and has no smoothing window"),
        **dict.fromkeys(_RESAMPLING, "its intervals come from a formula, with no resampling"),
        "detrend": "it always fits the trend that the groups share",
        "weighting": "it always weighs visits alike, or times by the subjects seen then",
        "strata": "it permutes nothing, and takes such a covariate as adjust or cluster",
        "noise": "it compares means, which noise does not shift",
    },
    screen_columns=(
        *("effect", "effect_low", "effect_high", "estimate", "low", "high", "units"),
        *("contrast", "measure", "log10_pvalue", "caution"),
    ),
    screen_plots=("forest", "ranking", "qq"),
    report_plots=("forest", "qq"),
)
METHODS = (MED, SCORE, ESTIMATE)


def method_called(choice: str) -> Method:
    return next(method for method in METHODS if choice in method.choices)


def method_of(result: xr.Dataset) -> Method:
    """The method that gave a result or a screen. Screens of format 1 do not name theirs."""
    test = result.attrs.get("test", "med")
    for method in METHODS:
        if test in method.tests:
            return method
    raise InputError(f"This is the result of a method that this xmed lacks, {test!r}. Upgrade it.")


def foreign_options(method: Method) -> set[str]:
    """The keywords that only other methods take."""
    return {name for other in METHODS for name in other.options} - set(method.options)


# --- The method that options call for, and why another method's do not apply.

_FLAGS = {"n_resamples": "resamples", "rng": "seed"}

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


def method_for(given: Sequence[str], dashes: str = "") -> tuple[MethodName, str]:
    """The method to use if none is named, and a sentence that says why, unless it is the first.

    `given` are the keywords that the user set. It is the first method to take all of those that
    the paper's test does not.
    """
    needed = [name for name in given if name in foreign_options(METHODS[0])]
    method = next(each for each in METHODS if set(needed) <= set(each.options))
    options = " and ".join(dashes + name for name in needed)
    why = f"Using {method.name}, because of {options}." if needed else ""
    return cast(MethodName, method.choices[0]), why


def refuse_other_options(given: Iterable[str], method: Method) -> None:
    """`given` are the keywords that the user set."""
    for name in given:
        if name in foreign_options(method):
            flag = _FLAGS.get(name, name.replace("_", "-"))
            owner = next(each for each in METHODS if name in each.options)
            refusal = f"belongs to {owner.name}. Use {owner.called_by}."
            if reason := method.reasons.get(name):
                refusal = method.refusal.format(reason=reason, called_by=owner.called_by)
            raise InputError(f"{name} (--{flag}) {refusal}")


def refusing_other_options(
    method: Method,
) -> Callable[[Callable[_Arguments, _Returned]], Callable[_Arguments, _Returned]]:
    """Give the reason for a keyword of another method, where Python would give a TypeError."""

    def decorate(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
        @wraps(function)
        def checked(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Returned:
            refuse_other_options(keywords, method)
            if isinstance(choice := keywords.get("method"), str) and choice == "score":
                raise InputError("The score test has a function of its own: xmed.score_test.")
            return function(*arguments, **keywords)

        return checked

    return decorate
