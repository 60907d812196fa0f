import numpy as np
import pandas as pd
import pytest
from helpers import cohort_of, quietly
from scipy.special import expit

import xmed


def study(seed=0, n=120, shift=0.0, visits=(1, 7), n_groups=2):
    """A long table in which age and sex bear on both the group and the values."""
    rng = np.random.default_rng(seed)
    age, sex = rng.integers(40, 65, n) * 1.0, rng.choice(["f", "m"], n)
    risk = (age - 52) / 8 + 0.6 * (sex == "m")
    group = (rng.random((n_groups - 1, n)) < expit(risk - 0.8)).sum(axis=0)
    people = pd.DataFrame({"id": range(n), "g": group, "age": age, "sex": sex})
    people = people.assign(ward=rng.integers(0, n // 4, n), z=risk + rng.normal(size=n))
    table = people.loc[people.index.repeat(rng.integers(*visits, n))].reset_index(drop=True)
    table["t"] = rng.random(len(table)) * np.where(table["g"] == 0, 10, 8)
    table["z"] += np.sin(table["t"] / 2) + shift * (table["g"] == 0) + rng.normal(size=len(table))
    return table


def as_cohort(table):
    return cohort_of(table, [name for name in table if name not in ("id", "t", "z", "w")])


def scored(table, **options):
    cohort = as_cohort(table) if isinstance(table, pd.DataFrame) else table
    return quietly(xmed.score_test, cohort, "z", "g", **options)


def assert_same_answer(one, other, rel=1e-6):
    close = {"rel": rel, "abs": 1e-9}
    assert other.log10_pvalue == pytest.approx(one.log10_pvalue, **close)
    assert other.parts == pytest.approx(one.parts, **close)
    assert (other.effect, *other.effect_interval) == pytest.approx(
        (one.effect, *one.effect_interval), **close
    )


def assert_same_curves(one, other):
    for name, curve in one.curves.items():
        np.testing.assert_allclose(other.curves[name] * 1.0, curve * 1.0, rtol=1e-6, atol=1e-9)
