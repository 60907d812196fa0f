"""Options that belong to the other test, and why each does not apply."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import wraps
from typing import ParamSpec, TypeVar

from xmed._errors import InputError

_NO_WINDOW = "it ranks readings within periods of time, and has no smoothing window"
_NO_RESAMPLES = "its p-value comes from a formula, with no resampling"
_NOT_FOR_SCORE = {
    "bandwidth": _NO_WINDOW,
    "kernel": _NO_WINDOW,
    "grid": _NO_WINDOW,
    "detrend": "it always takes out the trend that the groups share",
    "weighting": "it always weighs times by the subjects seen then",
    "strata": "it permutes nothing. Give the covariate as adjust, or matched sets as cluster",
    "noise": "it compares the values as they were measured",
    **dict.fromkeys(
        ("n_resamples", "rng", "method", "engine", "pairs_limit", "checkpoint"), _NO_RESAMPLES
    ),
}
_ONLY_FOR_SCORE = {
    "adjust": "resampling cannot adjust for covariates, though it can permute within strata",
    "cluster": "resampling takes subjects to be independent, though it can permute within strata",
}
_FLAGS = {"n_resamples": "resamples", "rng": "seed", "pairs_limit": "pairs-limit"}

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


def refuse_other_options(given: Iterable[str], score: bool) -> None:
    """`given` are the keywords that were set for the score test, or else for a resampled one."""
    for name in given:
        option = f"{name} (--{_FLAGS.get(name, name)})"
        if score and name in _NOT_FOR_SCORE:
            raise InputError(
                f"{option} does not apply to the score test: {_NOT_FOR_SCORE[name]}. Leave it "
                "out, or use med_test (--method permutation)."
            )
        if not score and name in _ONLY_FOR_SCORE:
            raise InputError(
                f"{option} belongs to the score test: {_ONLY_FOR_SCORE[name]}. Use "
                "xmed.score_test, or method='score' in a screen (--method score)."
            )


def refusing_other_options(
    *, score: bool
) -> Callable[[Callable[_Arguments, _Returned]], Callable[_Arguments, _Returned]]:
    """Give the reason for a keyword of the other test, where Python would give a TypeError."""

    def decorate(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
        @wraps(function)
        def checked(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Returned:
            refuse_other_options(keywords, score)
            if isinstance(method := keywords.get("method"), str) and method == "score":
                raise InputError("The score test has a function of its own: xmed.score_test.")
            return function(*arguments, **keywords)

        return checked

    return decorate
