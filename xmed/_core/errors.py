"""What xmed raises and warns with."""

import difflib
import functools
import inspect
import warnings
from collections.abc import Callable, Hashable, Iterable
from typing import ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Made = TypeVar("_Made")


class InputError(ValueError):
    """The data or the settings cannot be used. The message says what to change."""


class NotTestableError(InputError):
    """These readings cannot support a test, though others of the same cohort might."""


class XmedWarning(UserWarning):
    """The work went on, but there is something that you should know about the answer."""

    _has_detail = False


def warn(message: str, *, has_detail: bool = False) -> None:
    """Give an XmedWarning that points at the line which called xmed.

    With `has_detail`, the command adds that `xmed info` says more.
    """
    warning = XmedWarning(message)
    warning._has_detail = has_detail
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("xmed", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def unknown_name(kind: str, name: object, known: Iterable[Hashable]) -> InputError:
    """An error for a name that is not among `known`, with the nearest one."""
    names = [str(each) for each in known]
    folded = {each.casefold(): each for each in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    return InputError(f"There is no {kind} {name!r}.{hint} Choose from: {listed(names, 20)}.")


def suggesting_keywords(function: Callable[_Arguments, _Made]) -> Callable[_Arguments, _Made]:
    """Make a misspelt keyword an InputError that names the nearest one."""
    known = inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Made:
        for name in keywords.keys() - known:
            raise unknown_name("option", name, known)
        return function(*arguments, **keywords)

    return checked


def listed(items: Iterable[object], most: int = 5) -> str:
    """The first few items, quoted if they are text, for a message."""
    shown = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return (", ".join(shown[:most]) or "(none)") + more
