"""The settings of the paper's test."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from xmed._core.errors import InputError
from xmed._med.arithmetic.defaults import Smoothing
from xmed._med.nulls import NULLS, Null
from xmed._study.question import Call

# What decides a resample's curve. Times are weighted only afterwards, and a checkpoint knows the
# strata by their members, whatever their columns are called.
_IN_CHECKPOINT = ("bandwidth", "kernel", "domain", "grid", "detrend", "method", "noise", "seed")


@dataclass(frozen=True)
class MedSettings:
    """None leaves a choice to xmed. Times are in the cohort's unit."""

    bandwidth: tuple[float, ...] | None = None
    kernel: str = "epanechnikov"
    domain: tuple[float, float] | None = None
    grid: int | np.ndarray | None = None
    detrend: bool | None = None
    weighting: str | None = None
    method: str = "permutation"
    strata: Sequence[Hashable] = ()
    noise: str | tuple[float, ...] | dict[Any, float] = "equal"
    engine: str = "sweep"
    n_resamples: int = 999
    seed: int = 0
    checkpoint: str | None = None

    seed_given: bool = False
    # False for a checkpoint of format 1, whose run made no allowance for follow-up or tails.
    adapts: bool = True

    @classmethod
    def of(cls, call: Call) -> MedSettings:
        own = {each.name: call.options.get(each.name) for each in fields(cls)}
        given: dict[str, Any] = {name: each for name, each in own.items() if each is not None}
        settings = cls(**given, seed=call.options["rng"], seed_given="rng" in call.given)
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
        """The options that a checkpoint must share with the run that resumes it."""
        return {name: _literal(getattr(self, name)) for name in _IN_CHECKPOINT}

    def keywords(self, call: Call) -> dict[str, Any]:
        """Those of the call, with what xmed has since settled."""
        found = call.keywords() | {"rng": self.seed, "checkpoint": None}
        for name in found.keys() & {each.name for each in fields(self)} - {"strata", "checkpoint"}:
            found[name] = _literal(getattr(self, name))
        return found


def _literal(given: Any) -> Any:
    """As Python and JSON can both write it."""
    if isinstance(given, tuple | list | np.ndarray):
        return [_literal(each) for each in given]
    given = given.item() if isinstance(given, np.generic) else given
    return given if isinstance(given, int | float | str | None) else str(given)
