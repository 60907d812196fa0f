"""Cohorts on which the score test's effect, or what it claims, is easily wrong.

Each takes a seed, and gives a cohort with the outcome `value` and the groups "x" and "y".
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import expit

from benchmarks.cohorts import as_cohort


def shifted(
    seed: Any,
    n: int = 200,
    shift: float = 0.0,
    share: float = 0.5,
    slope: float = 0.0,
    spread: float = 1.0,
    growth: float = 0.0,
    monitored: int = 0,
    noise: Callable[[np.ndarray], np.ndarray] = np.copy,
    recorded: Callable[[np.ndarray], np.ndarray] = np.copy,
) -> xr.Dataset:
    """Five readings each in ten years, with an SD of 1 around a trend of `slope` a year.

    Group x, a `share` of the subjects, is `shift` higher, and `growth` more by the end than at the
    start. It has `spread` times the SD. One high subject of y may have `monitored` readings.
    `noise` reshapes the normal deviations, and `recorded` the values.
    """
    rng = np.random.default_rng(seed)
    visits, level, in_x = np.full(n, 5), rng.normal(0, 0.8, n), np.arange(n) < round(share * n)
    if monitored:
        visits[-1], level[-1] = monitored, 2.0
    years = rng.uniform(0, 10, visits.sum())
    deviation = noise(level.repeat(visits) + rng.normal(0, 0.6, len(years)))
    gap = shift + growth * (years / 10 - 0.5) + (spread - 1) * deviation
    value = slope * years + deviation + gap * in_x.repeat(visits)
    return as_cohort(visits, years, recorded(value), in_x)


def late_visits(
    seed: Any, n: int = 20_000, recorded: Callable[[np.ndarray], np.ndarray] = np.copy
) -> xr.Dataset:
    """Alike groups on a curve that rises by 20 SDs, seen at months 0, 6 and 12, but x later."""
    rng = np.random.default_rng(seed)
    in_x = rng.random(n) < 0.5
    delay = rng.exponential(np.where(in_x, 0.5, 0.1)[:, None], (n, 3))
    months = np.array([0, 6, 12]) + delay
    value = rng.normal(size=(n, 1)) + rng.normal(0, 0.5, (n, 3)) - 20 * np.expm1(-months / 4)
    return as_cohort(np.full(n, 3), months.ravel(), recorded(value.ravel()), in_x)


def practices(seed: Any, n: int = 50_000, count: int = 2000, by_age: float = 0.0) -> xr.Dataset:
    """Alike groups, where a subject's `practice` raises both its values and its odds of x.

    Its `age` does the same, `by_age` times as strongly.
    """
    rng = np.random.default_rng(seed)
    practice, age = rng.integers(count, size=n), rng.normal(size=n)
    risk = rng.normal(size=count)[practice] + by_age * age
    value = rng.normal(risk)[:, None] + rng.normal(0, 0.5, (n, 4))
    traits = {"practice": practice.astype(str), "age": age}
    in_x = rng.random(n) < expit(risk)
    return as_cohort(np.full(n, 4), rng.random(4 * n), value.ravel(), in_x, **traits)


def lognormal(value: np.ndarray) -> np.ndarray:
    return np.exp(value / 2)


def rounded(value: np.ndarray) -> np.ndarray:
    """To a third of an SD, and positive."""
    return np.round(3 * value + 30)
