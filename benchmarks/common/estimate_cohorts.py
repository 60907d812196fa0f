"""Simulated studies whose true difference in means is known at every time.

Each takes a generator and the size of the effect, 0 or 1, and gives a `KnownStudy`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import expit

from benchmarks.cohorts import NULL, as_cohort, design_of, early, observational, randomised
from benchmarks.common import score_cohorts

Course = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class KnownStudy:
    cohort: xr.Dataset
    options: dict[str, Any]  # of the estimate; `at` holds one time
    difference: Course  # group x less group y, or for one unit of the exposure


Maker = Callable[[np.random.Generator, float], KnownStudy]


def by_reading(cohort: xr.Dataset, name: str) -> np.ndarray:
    return np.repeat(cohort[name].values, cohort["rowsize"].values)


def growing(effect: float) -> Course:
    """No spline or straight line holds it exactly."""
    return lambda time: effect * (0.2 + 0.5 * (1 - np.exp(-1.5 * time)))


def with_effect(cohort: xr.Dataset, difference: Course, at: float, **options: Any) -> KnownStudy:
    added = difference(cohort["time"].values) * (by_reading(cohort, "group") == "x")
    value = cohort["value"] * np.exp(added) if options.get("scale") else cohort["value"] + added
    options = {"group": "group", "reference": "y", "at": at, **design_of(cohort), **options}
    return KnownStudy(cohort.assign(value=value), options, difference)


def shifted(make: Callable[..., Any], rng: Any, effect: float, at: float = 0.5) -> KnownStudy:
    made = make(rng)
    cohort, options = made if isinstance(made, tuple) else (made, {})
    return with_effect(cohort, growing(effect), at, **options)


def ehr(rng: Any, effect: float, **options: Any) -> KnownStudy:
    def difference(time: np.ndarray) -> np.ndarray:
        return growing(effect)(time / (time + 3))

    return with_effect(randomised(rng, skewed=True), difference, 3, **options)


def binary(make: Callable[..., Any], rng: Any, effect: float) -> KnownStudy:
    """Some readings are set to 1 in group x, and as many to 0 in group y."""
    made = make(rng)
    study = with_effect(made[0] if isinstance(made, tuple) else made, growing(0), 0.5)
    cohort, difference = study.cohort, growing(0.3 * effect)
    forced = rng.random(cohort.sizes["obs"]) < difference(cohort["time"].values)
    value = np.where(forced, by_reading(cohort, "group") == "x", cohort["value"])
    return KnownStudy(cohort.assign(value=("obs", value)), study.options, difference)


def dropout(
    rng: Any, effect: float, n: int = 200, visits: int = 6, unseen: bool = False, jitter: float = 0
) -> KnownStudy:
    """A trial with a baseline. After a high reading a subject may leave, more often in arm x.

    With `unseen`, it is the reading that would have come next that decides.
    """
    in_x, planned = rng.random(n) < 0.5, np.arange(visits)
    covariance = 0.5 + 0.5 * 0.7 ** np.abs(np.subtract.outer(planned, planned))
    times = planned + jitter * rng.uniform(-1, 1, (n, visits)) * (planned > 0)

    def difference(time: np.ndarray) -> np.ndarray:
        return 0.45 * effect * time / planned[-1]

    own = rng.normal(size=(n, visits)) @ np.linalg.cholesky(covariance).T
    own += difference(times) * in_x[:, None]
    deciding = np.roll(own, -1, axis=1) if unseen else own
    leaves = rng.random(own.shape) < expit(np.where(in_x, -1.2, -3)[:, None] + 1.2 * deciding)
    leaves[:, 0], leaves[:, -1] = False, True
    counts = leaves.argmax(axis=1) + 1
    seen = planned < counts[:, None]
    cohort = as_cohort(counts, times[seen], (own - 0.3 * times)[seen], in_x)
    options = {"group": "group", "reference": "y", "adjust": "baseline", "at": planned[-1]}
    return KnownStudy(cohort, options, difference)


def confounded_between(
    rng: Any, effect: float, n: int = 200, kind: str = "dose", scheduled: bool = True
) -> KnownStudy:
    """Frailer subjects have higher values and more of the exposure, or start it sooner."""
    counts, frailty = np.full(n, 5) if scheduled else rng.integers(2, 9, n), rng.normal(size=n)
    subject = np.repeat(np.arange(n), counts)
    time = np.tile(np.linspace(0, 1, 5), n) if scheduled else rng.random(len(subject))
    time = time[np.lexsort((time, subject))]
    if kind == "dose":
        exposure = frailty[subject] + 0.5 * time + 0.7 * rng.normal(size=len(time))
    else:
        exposure = 1.0 * (time > 1.6 * expit(rng.normal(size=n) - frailty)[subject])
    level, slope = (frailty + 0.3 * frailty**2)[subject], rng.normal(size=n)[subject]
    value = level + 0.5 * slope * time + np.sin(3 * time) + 0.6 * rng.normal(size=len(time))
    cohort = as_cohort(counts, time, value + growing(effect)(time) * exposure, frailty > 0)
    exposed = xr.Variable("obs", exposure, {"role": "covariate"})
    options = {"exposure" if kind == "dose" else "group": "exposed", "at": 0.5}
    return KnownStudy(cohort.assign(exposed=exposed), options, growing(effect))


def late_visits(rng: Any, effect: float, n: int = 20_000) -> KnownStudy:
    """Three visits on a steep curve, for which group x comes a little later."""
    in_x = rng.random(n) < 0.5
    time = [0, 0.5, 1] + np.where(in_x, 0.5, 0.1)[:, None] / 12 * rng.exponential(size=(n, 3))
    value = 20 * (1 - np.exp(-3 * time)) + rng.normal(size=(n, 1)) + 0.5 * rng.normal(size=(n, 3))
    cohort = as_cohort(np.full(n, 3), time.ravel(), value.ravel(), in_x)
    return with_effect(cohort, growing(effect), 0.5)


def called_back(rng: Any, effect: float, n: int = 1000) -> KnownStudy:
    """In group y, a high reading brings the next visit forward."""
    in_x, (level, state) = rng.random(n) < 0.4, rng.normal(size=(2, n))
    times, values = [rng.random(n) / 10], []
    while times[-1].min() < 1:
        values.append(0.7 * level + 0.6 * state + 0.4 * rng.normal(size=n))
        gap = rng.exponential(0.2, n) * np.where(in_x, 1, np.exp(-0.6 * values[-1].clip(-2, 2)))
        decay = np.exp(-gap / 0.3)
        state = decay * state + np.sqrt(1 - decay**2) * rng.normal(size=n)
        times.append(times[-1] + gap)
    time, value = np.transpose(times[:-1]), np.transpose(values)
    cohort = as_cohort((time < 1).sum(axis=1), time[time < 1], value[time < 1], in_x)
    return with_effect(cohort, growing(effect), 0.5)


def brief_effect(rng: Any, effect: float) -> KnownStudy:
    def difference(time: np.ndarray) -> np.ndarray:
        return effect * np.exp(-np.square((time - 0.6) / 0.08))

    return with_effect(observational(rng, n=400), difference, 0.6)


def intensive(rng: Any, n: int = 40) -> xr.Dataset:
    """Most subjects have a few readings, and some have a thousand."""
    counts = np.where(rng.random(n) < 0.2, 1000, rng.integers(3, 30, n))
    time, (level, phase) = rng.random(counts.sum()), np.repeat(rng.normal(size=(2, n)), counts, 1)
    value = level + np.sin(20 * time + 6 * phase) + 0.3 * rng.normal(size=len(time))
    return as_cohort(counts, time, value, np.arange(n) % 2 == 0)


CONFOUNDED = NULL["confounded, interaction, 10000"]

USUAL: dict[str, Maker] = {name: partial(shifted, make) for name, make in NULL.items()} | {
    "ehr": partial(ehr, scale="log"),
    "binary, early visits": partial(binary, NULL["binary, early visits"]),
    "dropout, 24": partial(dropout, n=24),
    "dropout, 200": dropout,
    "dropout, 1000": partial(dropout, n=1000),
    "a dose, confounded between subjects": confounded_between,
    "a treatment that starts, confounded between subjects": partial(
        confounded_between, kind="start"
    ),
    "the same, irregular visits": partial(confounded_between, kind="start", scheduled=False),
}

LARGE: dict[str, Maker] = {
    "dropout, 100000": partial(dropout, n=100_000),
    "confounded, interaction, 100000": partial(shifted, partial(CONFOUNDED, n=100_000)),
}

HARD: dict[str, Maker] = {
    "20 subjects": partial(shifted, partial(observational, n=20)),
    "12 wards": partial(shifted, partial(observational, n=300, wards=12)),
    "30 unequal wards with confounding traits": partial(shifted, score_cohorts.unequal_wards),
    "40 matched pairs": partial(shifted, score_cohorts.matched_pairs),
    "40 confounding sites": partial(shifted, score_cohorts.sites),
    "500 confounding sites, 3000": partial(
        shifted, partial(score_cohorts.sites, n=3000, count=500)
    ),
    "some subjects with 1,000 readings": partial(shifted, intensive),
    "dropout, irregular visits, 1000": partial(dropout, n=1000, jitter=0.4),
    "called back after a high reading, 1000": called_back,
    "the sick are seen more": partial(shifted, score_cohorts.sick_seen_more),
    "trend, early visits, 10000": partial(
        shifted, partial(observational, n=10_000, trend=3, schedule=early)
    ),
    "late visits on a steep curve, 20000": late_visits,
    "bent confounding, early visits, 20000": partial(shifted, score_cohorts.bent),
    "ehr, on the linear scale": ehr,
    "one heavy-tailed reading each, confounded": partial(shifted, score_cohorts.one_reading),
    "a rare event, 4% in one group": partial(binary, score_cohorts.rare_event),
    "a brief effect, at its peak": brief_effect,
    "dropout that depends on unseen values": partial(dropout, unseen=True),
}
