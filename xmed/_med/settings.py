"""A test's options, each declared once. Checkpoints and the recorded call follow from these."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import xarray as xr

from xmed._cohort.layout import TIME, checked_rowsize
from xmed._core.choices import EngineName, NullName, TimeWeighting
from xmed._core.errors import InputError
from xmed._core.scalars import plain
from xmed._med import checks
from xmed._med.arithmetic.plan import Smoothing
from xmed._med.nulls import NULLS
from xmed._med.nulls.base import Null
from xmed._study.checks import Check, as_names, checked_domain, one_of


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

    bandwidth: tuple[float, ...] | None = _option(checks.bandwidth)
    kernel: str = _option(checks.kernel, "epanechnikov")
    domain: tuple[float, float] | None = _option(checked_domain)
    grid: int | np.ndarray | None = _option(checks.grid)  # noqa: RUF009
    detrend: bool | None = _option(checks.detrend)
    # A checkpoint holds curves, which are weighted only afterwards.
    weighting: str | None = _option(one_of("weighting", TimeWeighting), in_checkpoint=False)
    method: str = _option(one_of("method", NullName), "permutation")
    # A checkpoint knows the strata by their members, whatever their columns are called.
    strata: Sequence[Hashable] = _option(as_names, (), in_checkpoint=False)
    noise: str | tuple[float, ...] | dict[Any, float] = _option(checks.noise, "equal")  # noqa: RUF009
    engine: str = _option(one_of("engine", EngineName), "sweep", in_checkpoint=False)
    n_resamples: int = _option(checks.n_resamples, 999, in_checkpoint=False)
    seed: int = _option(checks.seed, keyword="rng")
    checkpoint: str | None = _option(checks.checkpoint, in_checkpoint=False, in_call=False)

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
