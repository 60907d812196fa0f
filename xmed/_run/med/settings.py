"""A test's settings, checked once on entry."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from xmed._cohort.layout import OBS, SUBJECT, TIME, checked_rowsize
from xmed._engines.seeds import seed_from
from xmed._errors import InputError, unknown_name
from xmed._stats.med.plan import Smoothing

MOST_RESAMPLES = 1_000_000
MOST_NULL_VALUES = 50_000_000  # resamples x grid times, all of which are kept


@dataclass(frozen=True)
class Settings:
    smoothing: Smoothing
    n_resamples: int
    seed: int
    seed_given: bool
    method: str
    strata: list[Hashable]
    noise: str | tuple[float, ...] | dict[Any, float]  # a dict is by group
    engine: str
    checkpoint: str | None

    @classmethod
    def checked(
        cls,
        cohort: xr.Dataset,
        *,
        n_resamples: Any,
        rng: Any,
        strata: Any,
        bandwidth: Any,
        kernel: Any,
        domain: Any = None,
        grid: Any = None,
        method: Any = "permutation",
        noise: Any = "equal",
        engine: Any = "sweep",
        checkpoint: Any = None,
    ) -> Settings:
        checked_rowsize(cohort)
        whole = isinstance(n_resamples, Integral) and not isinstance(n_resamples, bool)
        if not whole or not 1 <= n_resamples <= MOST_RESAMPLES:
            raise InputError(
                f"n_resamples must be a whole number from 1 to {MOST_RESAMPLES:,}, "
                f"not {n_resamples!r}."
            )
        if not isinstance(checkpoint, str | os.PathLike | None):
            raise InputError(f"checkpoint must be the path of a folder, not {checkpoint!r}.")
        strata = [] if strata is None else as_names(strata)
        if _one_of("method", method, ("permutation", "bootstrap")) == "bootstrap" and strata:
            raise InputError(
                "Strata restrict permutations, and the bootstrap does not permute. Use strata "
                "with the permutation test, or run the bootstrap on each stratum's subjects."
            )
        return cls(
            Smoothing.checked(bandwidth, kernel, domain, grid, cohort.variables[TIME].attrs),
            int(n_resamples),
            seed_from(rng),
            rng is not None,
            method,
            strata,
            _checked_noise(noise),
            _one_of("engine", engine, ("sweep", "pairs")),
            None if checkpoint is None else os.fspath(checkpoint),
        )


def as_names(given: Any) -> list[Hashable]:
    """One name or several, as a list."""
    one = isinstance(given, str) or not np.iterable(given)
    # A column of the cohort is one mistaken name, not a list of them.
    return [given] if one or getattr(given, "dims", ()) in ((OBS,), (SUBJECT,)) else list(given)


def _one_of(kind: str, given: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(given, str) or given not in choices:
        raise unknown_name(kind, given, choices)
    return given


def _checked_noise(noise: Any) -> str | tuple[float, ...] | dict[Any, float]:
    if isinstance(noise, str):
        return _one_of("noise setting", noise, ("equal", "augment"))
    if isinstance(noise, xr.DataArray) and "group" in noise.indexes:
        noise = noise.to_series().to_dict()
    variances = np.asarray(list(noise.values()) if isinstance(noise, Mapping) else noise)
    numbers = variances.dtype.kind in "iuf" and variances.ndim == 1
    if not numbers or not (np.isfinite(variances) & (variances >= 0)).all():
        raise InputError(
            f"noise must be 'equal', 'augment' or a variance >= 0 for each group, not {noise!r}."
        )
    listing = variances.astype(float).tolist()
    return dict(zip(noise, listing, strict=True)) if isinstance(noise, Mapping) else tuple(listing)
