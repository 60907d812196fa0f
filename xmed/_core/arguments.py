"""The types of the public functions' arguments."""

import datetime
import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
import xarray as xr

from xmed._core.choices import NoiseRule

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


# --- The types of the public functions' arguments.

Name: TypeAlias = Hashable  # of an outcome or a covariate; usually text
Names: TypeAlias = Hashable | Sequence[Hashable]
Label: TypeAlias = Hashable  # of a group
Path: TypeAlias = str | os.PathLike[str]
Duration: TypeAlias = Number | str | datetime.timedelta | np.timedelta64
Time: TypeAlias = Duration | datetime.date | np.datetime64
Times: TypeAlias = Sequence[Time] | npt.NDArray[Any] | xr.DataArray
Noise: TypeAlias = NoiseRule | Sequence[Number] | Mapping[Any, Number] | xr.DataArray
