"""More cohorts on which the groups are alike, each made to break the score test in its own way.

Each takes a seed, and gives a cohort and the `adjust` and `cluster` that it calls for.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import expit

import xmed
from benchmarks.cohorts import as_cohort, design_of, early, observational

Study = tuple[xr.Dataset, dict[str, Any]]


def designed(make: Callable[..., xr.Dataset], seed: Any, **changes: Any) -> Study:
    cohort = make(seed, **changes)
    return cohort, design_of(cohort)


def followed(
    rng: np.random.Generator, level: np.ndarray, in_x: np.ndarray, **covariates: Any
) -> xr.Dataset:
    """Two to ten visits each, around `level` and a trend."""
    visits = rng.integers(2, 11, len(level))
    time = rng.random(visits.sum())
    own = np.repeat(level + 0.8 * rng.normal(size=len(level)), visits)
    value = own + np.sin(3 * time) + 0.6 * rng.normal(size=len(time))
    return as_cohort(visits, time, value, in_x, **covariates)


def paper(seed: Any) -> Study:
    return xmed.simulate(100, 70, rng=np.random.default_rng(seed)), {}


def rare_event(seed: Any) -> Study:
    """One reading in thirty is 1, and the small group often has none."""
    cohort = observational(seed, n=600, share=0.04, trend=0.5)
    return cohort.assign(value=1.0 * (cohort["value"] > 2)), {}


def one_reading(seed: Any, n: int = 120) -> Study:
    rng = np.random.default_rng(seed)
    age, time = rng.uniform(20, 80, n), rng.random(n)
    in_x, value = rng.random(n) < expit((age - 60) / 15), age / 20 + time + rng.standard_cauchy(n)
    return as_cohort(np.ones(n, int), time, value, in_x, age=age), {"adjust": "age"}


def trial(seed: Any, n: int = 150) -> Study:
    """Three unequal arms, a five-point scale at six visits, and dropout that depends on the arm."""
    rng = np.random.default_rng(seed)
    arm = rng.choice(3, n, p=[0.5, 0.3, 0.2])
    visits = 1 + rng.geometric(0.1 + 0.1 * arm).clip(max=5)
    time = np.concatenate([np.arange(count) for count in visits]) * 1.0
    value = np.repeat(rng.normal(size=n), visits) + 0.2 * time + rng.normal(size=len(time))
    cohort = as_cohort(visits, time, np.digitize(value, [-1, 0.5, 1.5, 3]) * 1.0, arm == 0)
    return cohort.assign(group=("subject", arm)), {"adjust": "baseline"}


def sick_seen_more(seed: Any, n: int = 200) -> Study:
    """In both groups, high values bring more visits and a longer follow-up."""
    rng = np.random.default_rng(seed)
    level = rng.normal(size=n)
    visits = 1 + rng.poisson(np.exp(1.5 + level))
    own = np.repeat(level, visits)
    time, value = rng.exponential(np.exp(own)), own + 0.5 * rng.normal(size=len(own))
    return as_cohort(visits, time, value, rng.random(n) < 0.3), {}


def sites(seed: Any, n: int = 400, count: int = 40) -> Study:
    """Sites of very unequal size, which differ both in values and in the groups' shares."""
    rng = np.random.default_rng(seed)
    site, effect = rng.choice(count, n, p=rng.dirichlet(np.ones(count))), rng.normal(size=count)
    in_x = rng.random(n) < expit(effect[site])
    return followed(rng, effect[site], in_x, site=site.astype(str)), {"adjust": "site"}


def matched_pairs(seed: Any, count: int = 40) -> Study:
    rng = np.random.default_rng(seed)
    pair = np.arange(2 * count) // 2
    cohort = followed(rng, rng.normal(size=count)[pair], np.arange(2 * count) % 2 == 0, pair=pair)
    return cohort, {"cluster": "pair"}


def unequal_wards(seed: Any, n: int = 600, count: int = 30) -> Study:
    """Whole wards are in a group, and two of their traits confound."""
    rng = np.random.default_rng(seed)
    ward = rng.choice(count, n, p=rng.dirichlet(np.full(count, 3)))
    beds, urban, own, luck = rng.normal(size=(4, count))
    in_x = (luck + 0.5 * beds > np.median(luck + 0.5 * beds))[ward]
    traits = {"beds": beds[ward], "urban": urban[ward] > 0}
    level = 0.5 * (beds + (urban > 0) + own)[ward]
    cohort = followed(rng, level, in_x, ward=ward, **traits)
    return cohort, {"adjust": list(traits), "cluster": "ward"}


def bent(seed: Any, n: int = 20_000) -> Study:
    """A U-shape, a skewed marker and their product confound, by an amount that swings in time.

    One group is also seen earlier.
    """
    rng = np.random.default_rng(seed)
    age, marker, smoker = rng.uniform(-1, 1, n), rng.lognormal(0, 1.5, n), rng.random(n) < 0.2
    risk = 1.5 * np.abs(age) + np.tanh(marker / 2) * (1 + 0.5 * age) + 0.7 * smoker - 1.4
    in_x, visits = rng.random(n) < expit(risk), rng.integers(2, 11, n)
    time = rng.random(visits.sum())
    time = np.where(np.repeat(in_x, visits), time**1.5, time)
    own = np.repeat(0.8 * rng.normal(size=n), visits) + 0.6 * rng.normal(size=len(time))
    value = own + np.repeat(risk, visits) * (1 + 0.5 * np.sin(4 * time))
    traits = {"age": age, "marker": marker, "smoker": smoker}
    return as_cohort(visits, time, value, in_x, **traits), {"adjust": list(traits)}


HARDER: dict[str, Callable[[Any], Study]] = {
    "the paper's Example 1": paper,
    "a rare event, 4% in one group": rare_event,
    "one heavy-tailed reading each, confounded": one_reading,
    "three arms, ordinal, dropout, baseline": trial,
    "the sick are seen more": sick_seen_more,
    "40 confounding sites": sites,
    "40 matched pairs": matched_pairs,
    "20 subjects": partial(designed, observational, n=20),
    "12 wards": partial(designed, observational, n=300, wards=12),
    "30 unequal wards with confounding traits": unequal_wards,
    "trend, early visits, 10000": partial(
        designed, observational, n=10_000, trend=3, schedule=early
    ),
    "bent confounding, early visits, 20000": bent,
}
