"""The types of the public functions' arguments."""

import datetime
import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
import xarray as xr

from xmed._core.choices import NoiseRule
from xmed._core.scalars import Number

Name: TypeAlias = Hashable  # of an outcome or a covariate; usually text
Names: TypeAlias = Hashable | Sequence[Hashable]
Label: TypeAlias = Hashable  # of a group
Path: TypeAlias = str | os.PathLike[str]
Duration: TypeAlias = Number | str | datetime.timedelta | np.timedelta64
Time: TypeAlias = Duration | datetime.date | np.datetime64
Times: TypeAlias = Sequence[Time] | npt.NDArray[Any] | xr.DataArray
Noise: TypeAlias = NoiseRule | Sequence[Number] | Mapping[Any, Number] | xr.DataArray
