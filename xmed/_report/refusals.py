"""The method that options call for, and why another method's do not apply."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from typing import ParamSpec, TypeVar, cast

from xmed._core.choices import MethodName
from xmed._core.errors import InputError
from xmed._report.methods import METHODS, Method, foreign_options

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
