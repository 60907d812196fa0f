"""Checks of the options that only the resampled tests have."""

from __future__ import annotations

import os
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from xmed._core.choices import NoiseRule
from xmed._core.errors import InputError, unknown_name
from xmed._med.arithmetic.plan import MOST_TIMES
from xmed._med.engines.plan import KERNELS
from xmed._med.engines.seeds import seed_from
from xmed._study.checks import Time, as_times, one_of

_MOST_RESAMPLES = 1_000_000
_OTHER_KERNEL_NAMES = {"quartic": "biweight", "rectangular": "uniform"}


def kernel(given: Any, _: Time) -> str:
    name = _OTHER_KERNEL_NAMES.get(str(given).lower(), str(given).lower())
    if name not in KERNELS:
        raise unknown_name("compact kernel", given, KERNELS)
    return name


def bandwidth(given: Any, time: Time) -> tuple[float, ...]:
    widths = as_times(given, {"units": time.get("units")}, "bandwidth")
    if len(widths) not in (1, 2) or min(widths) <= 0:
        raise InputError(
            "The bandwidth must be a positive number in the data's time unit, or one for each of "
            f"two groups, not {given!r}."
        )
    return tuple(widths)


def grid(given: Any, time: Time) -> int | np.ndarray:
    count = isinstance(given, int | np.integer) and not isinstance(given, np.timedelta64)
    if count and 2 <= given <= MOST_TIMES:
        return int(given)
    if isinstance(given, str) or not np.iterable(given):
        raise InputError(
            f"The grid must be a number of times from 2 to {MOST_TIMES:,}, or the times "
            f"themselves, not {given!r}."
        )
    times = np.array(as_times(given, time, "grid"))
    if not 1 <= len(times) <= MOST_TIMES:
        raise InputError(f"The grid must have 1 to {MOST_TIMES:,} times, not {len(times):,}.")
    if (np.diff(times) <= 0).any():
        raise InputError("The grid's times must increase. Sort them and remove repeats.")
    return times


def detrend(given: Any, _: Time) -> bool:
    if not isinstance(given, bool | np.bool_):
        raise InputError(f"detrend must be True, False or None, not {given!r}.")
    return bool(given)


def noise(given: Any, time: Time) -> str | tuple[float, ...] | dict[Any, float]:
    if isinstance(given, str):
        return one_of("noise setting", NoiseRule)(given, time)
    if isinstance(given, xr.DataArray) and "group" in given.indexes:
        given = given.to_series().to_dict()
    variances = np.asarray(list(given.values()) if isinstance(given, Mapping) else given)
    numbers = variances.dtype.kind in "iuf" and variances.ndim == 1
    if not numbers or not (np.isfinite(variances) & (variances >= 0)).all():
        raise InputError(
            f"noise must be 'equal', 'augment' or a variance >= 0 for each group, not {given!r}."
        )
    listing = variances.astype(float).tolist()
    return dict(zip(given, listing, strict=True)) if isinstance(given, Mapping) else tuple(listing)


def n_resamples(given: Any, _: Time) -> int:
    whole = isinstance(given, Integral) and not isinstance(given, bool)
    if not whole or not 1 <= given <= _MOST_RESAMPLES:
        raise InputError(
            f"n_resamples must be a whole number from 1 to {_MOST_RESAMPLES:,}, not {given!r}."
        )
    return int(given)


def seed(given: Any, _: Time) -> int:
    return seed_from(given)


def checkpoint(given: Any, _: Time) -> str:
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"checkpoint must be the path of a folder, not {given!r}.")
    return os.fspath(given)
