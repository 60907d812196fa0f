"""The settings of the paper's test, checked once on entry."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from xmed._cohort.layout import TIME, checked_rowsize
from xmed._core.arguments import plain
from xmed._core.choices import EngineName, NoiseRule, NullName, TimeWeighting
from xmed._core.errors import InputError, unknown_name
from xmed._med.arithmetic.defaults import MOST_TIMES, Smoothing
from xmed._med.engines.draws import seed_from
from xmed._med.engines.windows import KERNELS
from xmed._med.nulls import NULLS, Null
from xmed._study.question import Check, TimeAttributes, as_names, as_times, checked_domain, one_of

_MOST_RESAMPLES = 1_000_000
_OTHER_KERNEL_NAMES = {"quartic": "biweight", "rectangular": "uniform"}


def _checked_kernel(given: Any, _: TimeAttributes) -> str:
    name = _OTHER_KERNEL_NAMES.get(str(given).lower(), str(given).lower())
    if name not in KERNELS:
        raise unknown_name("compact kernel", given, KERNELS)
    return name


def _checked_bandwidth(given: Any, time: TimeAttributes) -> tuple[float, ...]:
    widths = as_times(given, {"units": time.get("units")}, "bandwidth")
    if len(widths) not in (1, 2) or min(widths) <= 0:
        raise InputError(
            "The bandwidth must be a positive number in the data's time unit, or one for each of "
            f"two groups, not {given!r}."
        )
    return tuple(widths)


def _checked_grid(given: Any, time: TimeAttributes) -> int | np.ndarray:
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


def _checked_detrend(given: Any, _: TimeAttributes) -> bool:
    if not isinstance(given, bool | np.bool_):
        raise InputError(f"detrend must be True, False or None, not {given!r}.")
    return bool(given)


def _checked_noise(given: Any, time: TimeAttributes) -> str | tuple[float, ...] | dict[Any, float]:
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


def _checked_resamples(given: Any, _: TimeAttributes) -> int:
    whole = isinstance(given, Integral) and not isinstance(given, bool)
    if not whole or not 1 <= given <= _MOST_RESAMPLES:
        raise InputError(
            f"n_resamples must be a whole number from 1 to {_MOST_RESAMPLES:,}, not {given!r}."
        )
    return int(given)


def _checked_seed(given: Any, _: TimeAttributes) -> int:
    return seed_from(given)


def _checked_checkpoint(given: Any, _: TimeAttributes) -> str:
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"checkpoint must be the path of a folder, not {given!r}.")
    return os.fspath(given)


# --- A test's options, each declared once. Checkpoints and the recorded call follow from these.


def _option(
    check: Check,
    default: Any = None,
    *,
    keyword: str | None = None,
    in_checkpoint: bool = True,
    in_call: bool = True,
) -> Any:
    """Unless it says otherwise, an option is part of a checkpoint's identity and of the call."""
    facts = {"check": check, "keyword": keyword, "in_checkpoint": in_checkpoint, "in_call": in_call}
    return field(default=default, metadata=facts)


@dataclass(frozen=True)
class MedSettings:
    """None leaves a choice to xmed. Times are in the cohort's unit."""

    bandwidth: tuple[float, ...] | None = _option(_checked_bandwidth)
    kernel: str = _option(_checked_kernel, "epanechnikov")
    domain: tuple[float, float] | None = _option(checked_domain)
    grid: int | np.ndarray | None = _option(_checked_grid)  # noqa: RUF009
    detrend: bool | None = _option(_checked_detrend)
    # A checkpoint holds curves, which are weighted only afterwards.
    weighting: str | None = _option(one_of("weighting", TimeWeighting), in_checkpoint=False)
    method: str = _option(one_of("method", NullName), "permutation")
    # A checkpoint knows the strata by their members, whatever their columns are called.
    strata: Sequence[Hashable] = _option(as_names, (), in_checkpoint=False)
    noise: str | tuple[float, ...] | dict[Any, float] = _option(_checked_noise, "equal")  # noqa: RUF009
    engine: str = _option(one_of("engine", EngineName), "sweep", in_checkpoint=False)
    n_resamples: int = _option(_checked_resamples, 999, in_checkpoint=False)
    seed: int = _option(_checked_seed, keyword="rng")
    checkpoint: str | None = _option(_checked_checkpoint, in_checkpoint=False, in_call=False)

    keywords: tuple[str, ...] = ()  # the options that the function takes
    seed_given: bool = False
    # False for a checkpoint of format 1, whose run made no allowance for follow-up or tails.
    adapts: bool = True

    @classmethod
    def checked(cls, cohort: xr.Dataset, arguments: Mapping[str, Any]) -> MedSettings:
        """From a public function's arguments, of which those that are no option are ignored."""
        checked_rowsize(cohort)
        time, options = cohort.variables[TIME].attrs, {}
        for keyword, option in _OPTIONS.items():
            given = plain(arguments.get(keyword, option.default))
            if given is not None or option.default or keyword == "rng":
                options[option.name] = option.metadata["check"](given, time)
        keywords = tuple(keyword for keyword in _OPTIONS if keyword in arguments)
        settings = cls(**options, keywords=keywords, seed_given=arguments.get("rng") is not None)
        settings.null.check_strata(settings.strata)
        if settings.domain and isinstance(settings.grid, np.ndarray):
            (start, stop), slack = settings.domain, 1e-9 * np.ptp(settings.domain)
            if settings.grid[0] < start - slack or settings.grid[-1] > stop + slack:
                raise InputError("The grid reaches outside the domain. Give only one of the two.")
        return settings

    @property
    def null(self) -> type[Null]:
        return NULLS[self.method]

    @property
    def smoothing(self) -> Smoothing:
        return Smoothing(self.bandwidth, self.kernel, self.domain, self.grid)

    def identity(self) -> dict[str, Any]:
        """The options that decide a resample's curve."""
        names = (option.name for option in _OPTIONS.values() if option.metadata["in_checkpoint"])
        return {name: _literal(getattr(self, name)) for name in names}

    def as_arguments(self) -> dict[str, Any]:
        """The keywords that give these settings again."""
        found = {
            keyword: _literal(getattr(self, _OPTIONS[keyword].name))
            for keyword in self.keywords
            if _OPTIONS[keyword].metadata["in_call"]
        }
        return {keyword: given for keyword, given in found.items() if given not in (None, [])}


_OPTIONS = {
    option.metadata["keyword"] or option.name: option
    for option in fields(MedSettings)
    if option.metadata
}


def _literal(given: Any) -> Any:
    """As Python and JSON can both write it."""
    if isinstance(given, tuple | list | np.ndarray):
        return [_literal(each) for each in given]
    given = given.item() if isinstance(given, np.generic) else given
    return given if isinstance(given, int | float | str | None) else str(given)
