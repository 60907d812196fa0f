"""The types of the public functions' arguments."""

import datetime
import os
from collections.abc import Collection, Hashable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
import xarray as xr

from xmed._core.choices import NoiseRule
from xmed._core.errors import InputError, listed

Whole: TypeAlias = int | np.integer[Any] | npt.NDArray[Any] | xr.DataArray
Number: TypeAlias = float | np.floating[Any] | Whole
Seed: TypeAlias = Whole | np.random.Generator | np.random.SeedSequence | np.random.BitGenerator


def plain(given: Any) -> Any:
    """`given` with 0-d arrays and xarray scalars unwrapped, in tuples, lists and dicts too."""
    if type(given) in (tuple, list):
        return type(given)(map(plain, given))
    if type(given) is dict:
        return {key: plain(each) for key, each in given.items()}
    if isinstance(given, slice):
        return slice(*map(plain, (given.start, given.stop, given.step)))
    if getattr(given, "ndim", None) == 0 and not isinstance(given, np.generic):
        return np.asarray(given)[()]
    return given


def is_pattern(name: Any) -> bool:
    return isinstance(name, str) and ("*" in name or "?" in name)


def fits(name: str, pattern: str) -> bool:
    """Only * and ? are special, since brackets are common in names."""
    return fnmatchcase(name, pattern.replace("[", "[[]"))


def expanded(
    names: Sequence[Any], known: Collection[str], taken: Collection[str], kind: str
) -> list[Any]:
    """With each pattern replaced by the `known` names that fit it and have no other role.

    A name that is known as it stands is no pattern.
    """
    patterns = {name for name in filter(is_pattern, names) if name not in known}
    used, found = {*taken, *map(str, names)}, []
    for name in names:
        if not is_pattern(name) or name not in patterns:
            found.append(name)
            continue
        if not (fitting := [each for each in known if fits(each, name) and each not in taken]):
            raise InputError(f"No {kind} fits the pattern {name!r}. There are {listed(known, 10)}.")
        found += [each for each in fitting if each not in used]
        used.update(fitting)
    return found


# --- The types of the public functions' arguments.

Name: TypeAlias = Hashable  # of an outcome or a covariate; usually text
Names: TypeAlias = Hashable | Sequence[Hashable]
Label: TypeAlias = Hashable  # of a group
Path: TypeAlias = str | os.PathLike[str]
Duration: TypeAlias = Number | str | datetime.timedelta | np.timedelta64
Time: TypeAlias = Duration | datetime.date | np.datetime64
Times: TypeAlias = Sequence[Time] | npt.NDArray[Any] | xr.DataArray
Noise: TypeAlias = NoiseRule | Sequence[Number] | Mapping[Any, Number] | xr.DataArray
