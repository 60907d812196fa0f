"""Checks of options. Each takes what the user gave and the attributes of the cohort's time."""

from __future__ import annotations

import shlex
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, get_args

import numpy as np

from xmed._cohort.durations import to_time_point
from xmed._cohort.layout import OBS, SUBJECT
from xmed._core.errors import InputError, unknown_name, warn

TimeAttributes = Mapping[Any, Any]
Check = Callable[[Any, TimeAttributes], Any]


def as_names(given: Any, _: TimeAttributes | None = None) -> list[Hashable]:
    """One name or several, as a list."""
    one = isinstance(given, str) or not np.iterable(given)
    # A column of the cohort is one mistaken name, not a list of them.
    return [given] if one or getattr(given, "dims", ()) in ((OBS,), (SUBJECT,)) else list(given)


def one_of(kind: str, choices: Any) -> Check:
    """A check for one of the Literal `choices`."""

    def check(given: Any, _: TimeAttributes) -> str:
        if not isinstance(given, str) or given not in get_args(choices):
            raise unknown_name(kind, given, get_args(choices))
        return str(given)

    return check


def checked_domain(given: Any, time: TimeAttributes) -> tuple[float, float]:
    ends = as_times(given, time, "domain")
    if len(ends) != 2 or ends[0] > ends[1]:
        raise InputError(
            "The domain must be (start, stop) with start < stop, or the same time twice for one "
            f"visit, not {given!r}."
        )
    return ends[0], ends[1]


def as_times(given: Any, time: TimeAttributes, what: str) -> list[float]:
    several = np.iterable(given) and not isinstance(given, str)
    items = np.asarray(given) if hasattr(given, "__array__") and several else given
    times = [to_time_point(item, time, what) for item in (items if several else [given])]
    if not np.isfinite(times).all():
        raise InputError(f"The {what} must be finite, not {given!r}.")
    return times


# --- The covariates that a comparison's options name.


def rereadable(names: Any) -> Any:
    """An iterator as a list, since names are read more than once."""
    return list(names) if isinstance(names, Iterator) else names


def covariates_named(options: Mapping[str, Any]) -> list[str]:
    """`options` are the keywords of a function, or the options of a command."""
    named = [options.get("group"), options.get("exposure"), *_names(options.get("strata"))]
    named += [*_names(options.get("adjust")), options.get("baseline"), options.get("cluster")]
    return list(dict.fromkeys(str(name) for name in named if name is not None))


def warn_of_idle_categories(categorical: Any, options: Mapping[str, Any]) -> None:
    """`categorical` is easily taken for a way to adjust."""
    from xmed._io.chunks import fold

    used = {fold(name) for name in covariates_named(options)}
    for name in _names(categorical):
        if fold(name) not in used:
            warn(
                f"{name!r} is not adjusted for: categorical (--categorical) only says how to read "
                f"it. To adjust for it, name it in adjust too (--adjust {shlex.quote(name)})."
            )


def _names(given: Any) -> list[str]:

    return [] if given is None else [str(name) for name in as_names(given)]
