"""Simulated cohorts that can break a test: trends, unequal follow-up, skew and confounding.

Each takes a seed or a generator, and gives a cohort with the outcome `value` and the groups "x"
and "y" of `group`. Confounded ones also have `age`, `sex` and `bmi`, and clustered ones `ward`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import expit, logit


def as_cohort(
    visits: np.ndarray, time: np.ndarray, value: np.ndarray, in_x: np.ndarray, **covariates: Any
) -> xr.Dataset:
    order = np.lexsort((time, np.repeat(np.arange(len(visits)), visits)))
    by_subject = {"group": np.where(in_x, "x", "y"), **covariates}
    return xr.Dataset(
        {
            "rowsize": ("subject", visits, {"sample_dimension": "obs"}),
            "time": ("obs", time[order]),
            "value": ("obs", value[order]),
            **{name: ("subject", column) for name, column in by_subject.items()},
        }
    )


def randomised(
    seed: Any,
    n: int = 200,
    added: Callable[[np.ndarray], Any] = np.zeros_like,
    stretch: float = 1.0,
    skewed: bool = False,
) -> xr.Dataset:
    """Two halves on one trend, with a random level and slope for each subject.

    Group x has `added(phase)` more, and `stretch` times the spread. `skewed` makes the values and
    the lengths of follow-up lognormal, as in health records.
    """
    rng = np.random.default_rng(seed)
    visits, in_x = rng.integers(2, 11, n), np.arange(n) < n // 2
    each = partial(np.repeat, repeats=visits)
    time = phase = rng.random(visits.sum())
    if skewed:
        time = time * each(rng.lognormal(1.5, 1.8, n))
        phase = time / (time + 3)
    level, slope = map(each, rng.normal(size=(2, n)))
    own = 0.8 * level + 0.564 * slope * np.cos(np.pi * phase) + 0.45 * rng.normal(size=len(time))
    value = np.sin(3 * phase) + np.where(each(in_x), stretch * own + added(phase), own)
    return as_cohort(visits, time, np.exp(value) if skewed else value, in_x)


def observational(
    seed: Any,
    n: int = 200,
    share: float = 0.5,
    shift: float = 0.0,
    trend: float = 0.0,
    schedule: Callable[[np.ndarray], np.ndarray] = np.copy,
    few_visits: bool = False,
    steady: bool = False,
    binary: bool = False,
    confounded: bool = False,
    interaction: float = 0.0,
    wards: int = 0,
) -> xr.Dataset:
    """Without a `shift`, the groups are alike at every time, given their covariates or wards.

    Group x has `share` of the subjects, and `schedule` maps its uniform visit times to others.
    """
    rng = np.random.default_rng(seed)
    age, sex, bmi = rng.normal(size=n), rng.integers(0, 2, n), rng.lognormal(0, 0.5, n)
    covariates, log_odds, mean = {}, logit(share), np.zeros(n)
    if confounded:
        covariates, jointly = {"age": age, "sex": sex, "bmi": bmi}, interaction * age * (sex - 0.5)
        log_odds += 0.9 * age + 0.6 * sex + 0.8 * np.log(bmi) + 1.2 * jointly - 0.3
        mean = 0.7 * age + 0.2 * age**2 + 0.5 * sex + 0.5 * np.log(bmi) + jointly
    in_x, level = rng.random(n) < expit(log_odds), rng.normal(size=n)
    if wards:
        ward = covariates["ward"] = rng.integers(0, wards, n)
        in_x, level = ward % 2 == 0, level + 0.5 * rng.normal(size=wards)[ward]
    if few_visits:
        visits = np.where(in_x, rng.integers(1, 4, n), rng.integers(6, 13, n))
    else:
        visits = rng.integers(2, 11, n)
    level, mean, x = (np.repeat(column, visits) for column in (level, mean, in_x))
    time, noise = rng.random(len(x)), rng.normal(size=len(x))
    time[x] = schedule(time[x])
    own = np.where(x, level, noise) if steady else 0.8 * level + 0.6 * noise
    value = own + mean * (1 + time / 2) + trend * np.sin(5 * time) + shift * x
    return as_cohort(visits, time, 1.0 * (value > 0.8) if binary else value, in_x, **covariates)


def design_of(cohort: xr.Dataset) -> dict[str, Any]:
    """The `adjust` and `cluster` that the cohort calls for."""
    adjust = [name for name in ("age", "sex", "bmi") if name in cohort]
    return {"adjust": adjust or None, "cluster": "ward" if "ward" in cohort else None}


def early(time: np.ndarray) -> np.ndarray:
    return time**2.5


def between(start: float, stop: float) -> Callable[[np.ndarray], np.ndarray]:
    return partial(np.interp, xp=[0, 1], fp=[start, stop])


def polynomial(*coefficients: float) -> Callable[[np.ndarray], np.ndarray]:
    return np.polynomial.Polynomial(coefficients)


def bump(phase: np.ndarray) -> np.ndarray:
    return 0.9 * np.exp(-np.square((phase - 0.6) / 0.08))


NULL: dict[str, Callable[..., xr.Dataset]] = {
    "plain": observational,
    "40 subjects": partial(observational, n=40),
    "2% in one group": partial(observational, n=1000, share=0.02),
    "ehr": partial(randomised, skewed=True),
    "few visits": partial(observational, share=0.3, few_visits=True),
    "steady against erratic": partial(observational, share=0.25, steady=True),
    "trend, early visits": partial(observational, trend=3, schedule=early),
    "trend, short follow-up": partial(observational, trend=3, schedule=between(0, 0.6)),
    "binary, early visits": partial(observational, n=300, trend=1, schedule=early, binary=True),
    "confounded": partial(observational, n=300, confounded=True),
    "confounded, interaction, 10000": partial(
        observational, n=10_000, confounded=True, interaction=0.5
    ),
    "40 wards": partial(observational, n=600, wards=40),
}

POWER: dict[str, Callable[..., xr.Dataset]] = {
    "shift": partial(randomised, added=polynomial(0.35)),
    "diverging": partial(randomised, added=polynomial(0, 0.55)),
    "crossing": partial(randomised, added=polynomial(-0.45, 0.9)),
    "brief": partial(randomised, added=bump),
    "spread": partial(randomised, stretch=1.35),
    "ehr shift": partial(randomised, added=polynomial(0.35), skewed=True),
    "ehr spread": partial(randomised, stretch=1.35, skewed=True),
    "ehr shift, 4000": partial(randomised, n=4000, added=polynomial(0.09), skewed=True),
    "trend, early visits, shift": partial(observational, trend=3, schedule=early, shift=0.35),
    "confounded, shift": partial(observational, n=400, confounded=True, shift=0.3),
}
