"""Cohorts whose groups were not drawn by lot, for the adjusted and weighted tests.

Each takes a seed, and gives a cohort and the keywords that it calls for.
"""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.cohorts import as_cohort
from benchmarks.common.score_cohorts import Study


def by_age_and_sex(seed: Any, kind: str = "normal", n: int = 600) -> Study:
    """Older subjects and men are more often in group x, and have higher values.

    The groups are alike, given age and sex, where `kind` is "normal", "unequal" (the spread grows
    with age), "skewed" or "binary". With "tail", 4% of group x lie 6 higher. With "bimodal", group
    x has two modes, and the mean and variance of group y.
    """
    rng = np.random.default_rng(seed)
    visits, sex, age = rng.integers(2, 11, n), rng.integers(0, 2, n), rng.normal(size=n)
    in_x = rng.random(n) < expit(age + 0.6 * sex - 0.5)
    level, noise = 0.8 * rng.normal(size=n), np.full(n, 0.6)
    if kind == "tail":
        level[in_x & (rng.random(n) < 0.04)] += 6
    if kind == "bimodal":
        level[in_x], noise[in_x] = 0.9 * np.sign(level[in_x]), np.sqrt(1 - 0.9**2)
    scale = np.exp(0.4 * age) if kind == "unequal" else 0.6 if kind == "skewed" else 1
    time, error = rng.random(visits.sum()), rng.normal(size=visits.sum())
    value = np.repeat(0.7 * age + 0.5 * sex + scale * level, visits) + np.sin(3 * time)
    value += np.repeat(scale * noise, visits) * error
    value = {"skewed": np.exp(value), "binary": 1.0 * (value > 1.5)}.get(kind, value)
    return as_cohort(visits, time, value, in_x, age=age, sex=sex), {"adjust": ["age", "sex"]}


def survey(seed: Any, n: int = 1200, shift: float = 0.0) -> Study:
    """Half of group y answers. In group x the chance runs from 0.1 to 0.9 with the level."""
    rng = np.random.default_rng(seed)
    level, in_x = rng.normal(size=n), rng.random(n) < 0.5
    chance = np.where(in_x, 0.1 + 0.8 * expit(1.5 * level), 0.5)
    answers = rng.random(n) < chance
    level, in_x, weight = level[answers], in_x[answers], 1 / chance[answers]
    visits = rng.integers(2, 9, len(level))
    time, error = rng.random(visits.sum()), rng.normal(size=visits.sum())
    value = np.repeat(level + shift * in_x, visits) + np.sin(3 * time) + 0.6 * error
    return as_cohort(visits, time, value, in_x, weight=weight), {"weights": "weight"}


def cages(seed: Any, count: int = 20, animals: int = 5, shared: float = 0.2) -> Study:
    """Every other cage is treated. Of the variance, `shared` is the cage's and 0.4 is noise."""
    rng = np.random.default_rng(seed)
    cage = np.repeat(np.arange(count), animals)
    level = rng.normal(0, np.sqrt(shared), count)[cage]
    level += rng.normal(0, np.sqrt(0.6 - shared), len(cage))
    value = rng.normal(np.repeat(level, 4), np.sqrt(0.4))
    cohort = as_cohort(np.full(len(cage), 4), rng.random(len(value)), value, cage % 2 == 1)
    return cohort.assign(cage=("subject", cage)), {"cluster": "cage"}


def apart_before_the_start(seed: Any, n: int = 1000) -> Study:
    """Group x is 1.5 lower until time 0, where the domain begins."""
    rng = np.random.default_rng(seed)
    in_x, time = np.arange(n) < n // 2, rng.uniform(-1, 1, (n, 8))
    value = rng.normal(rng.normal(0, 0.7, (n, 1)), 0.7, (n, 8)) - 1.5 * in_x[:, None] * (time < 0)
    return as_cohort(np.full(n, 8), time.ravel(), value.ravel(), in_x), {"domain": (0, 1)}


@cache
def _hdl(path: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    readings = pd.read_csv(path).sort_values(["id", "days"])
    return readings, readings.groupby("id")[["male", "diabetes"]].first()


def by_indication(seed: Any, path: str, effect: float = 0.0, n: int = 2000) -> Study:
    """Real HDL readings, with a made-up treatment that men and diabetics get more often."""
    rng, (readings, people) = np.random.default_rng(seed), _hdl(path)
    people = people.iloc[np.sort(rng.choice(len(people), n, replace=False))]
    readings = readings[readings["id"].isin(people.index)]
    traits = {name: people[name].to_numpy() for name in people}
    treated = rng.random(n) < expit(1.5 * (traits["male"] + traits["diabetes"]) - 1.6)
    visits = readings.groupby("id").size().to_numpy()
    value = readings["hdl"].to_numpy(float) + effect * np.repeat(treated, visits)
    cohort = as_cohort(visits, readings["days"].to_numpy(float), value, treated, **traits)
    return cohort, {"adjust": list(traits)}


def reshaped(seed: Any, kind: str, n: int = 200) -> Study:
    """Group x has `RESHAPED[kind]` of a standard normal value, and group y its counterpart."""
    rng = np.random.default_rng(seed)
    visits, in_x = rng.integers(2, 11, n), rng.random(n) < 0.4
    time, error = rng.random(visits.sum()), rng.normal(size=visits.sum())
    normal = np.repeat(0.8 * rng.normal(size=n), visits) + 0.6 * error
    value = np.where(np.repeat(in_x, visits), *(shape(normal) for shape in RESHAPED[kind]))
    trend = np.sin(3 * time) * (kind in ("wider", "skewed"))
    return as_cohort(visits, time, value + trend, in_x), {}


RESHAPED = {
    "wider": (lambda z: 0.3 + 1.35 * z, lambda z: z),
    "skewed": (lambda z: 1.3 * np.exp(0.8 * z), lambda z: np.exp(0.8 * z)),
    "rounded": (lambda z: np.rint(3 * z) + 1, lambda z: np.rint(3 * z)),
    "skewed and rounded": (
        lambda z: np.rint(50 * np.exp(0.3 * z)) + 4,
        lambda z: np.rint(50 * np.exp(0.3 * z)),
    ),
    "half zeros": (lambda z: (z > 0) * np.exp(z),) * 2,
    "at a floor": (lambda z: np.maximum(z + 0.3, 0) ** 2, lambda z: np.maximum(z - 0.3, 0) ** 2),
}
