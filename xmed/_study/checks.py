"""Checks of options. Each takes what the user gave and the attributes of the cohort's time."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from typing import Any, get_args

import numpy as np

from xmed._cohort.durations import to_time_point
from xmed._cohort.layout import OBS, SUBJECT
from xmed._core.errors import InputError, unknown_name

Time = Mapping[Any, Any]
Check = Callable[[Any, Time], Any]


def as_names(given: Any, _: Time | None = None) -> list[Hashable]:
    """One name or several, as a list."""
    one = isinstance(given, str) or not np.iterable(given)
    # A column of the cohort is one mistaken name, not a list of them.
    return [given] if one or getattr(given, "dims", ()) in ((OBS,), (SUBJECT,)) else list(given)


def one_of(kind: str, choices: Any) -> Check:
    """A check for one of the Literal `choices`."""

    def check(given: Any, _: Time) -> str:
        if not isinstance(given, str) or given not in get_args(choices):
            raise unknown_name(kind, given, get_args(choices))
        return str(given)

    return check


def checked_domain(given: Any, time: Time) -> tuple[float, float]:
    ends = as_times(given, time, "domain")
    if len(ends) != 2 or ends[0] > ends[1]:
        raise InputError(
            "The domain must be (start, stop) with start < stop, or the same time twice for one "
            f"visit, not {given!r}."
        )
    return ends[0], ends[1]


def as_times(given: Any, time: Time, what: str) -> list[float]:
    several = np.iterable(given) and not isinstance(given, str)
    items = np.asarray(given) if hasattr(given, "__array__") and several else given
    times = [to_time_point(item, time, what) for item in (items if several else [given])]
    if not np.isfinite(times).all():
        raise InputError(f"The {what} must be finite, not {given!r}.")
    return times
