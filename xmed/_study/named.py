"""The covariates that a comparison's options name."""

from __future__ import annotations

import shlex
from collections.abc import Iterator, Mapping
from typing import Any

from xmed._core.errors import warn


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
    from xmed._study.checks import as_names

    return [] if given is None else [str(name) for name in as_names(given)]
