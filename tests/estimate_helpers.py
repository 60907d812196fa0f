import inspect

import numpy as np
import pandas as pd
from helpers import cohort_of, quietly
from scipy.special import expit

import xmed
from xmed._estimate.run import run_estimate
from xmed._estimate.settings import EstimateSettings
from xmed._study.options import ESTIMATE
from xmed._study.question import Call

NUMBERS = ("estimate", "error", "low", "high", "df", "pvalue", "adjusted_low", "adjusted_pvalue")


def visit_trial(seed=0, n=60, times=(0, 1, 2, 4), n_groups=2, leaving=0.15):
    """A long table with a baseline at time 0. High readings bring dropout, most in the last arm."""
    rng, times = np.random.default_rng(seed), np.array(times, float)
    group, age = np.arange(n) % n_groups, rng.normal(60, 8, n)
    z = rng.normal(size=(n, 1)) + rng.normal(size=(n, len(times))).cumsum(axis=1) * 0.6
    z += 0.5 * rng.normal(size=z.shape) + 0.2 * np.outer(group, times) + (age[:, None] - 60) / 20
    leaves = rng.random(z.shape) < 2 * leaving * expit(z) * (1 + group[:, None]) / n_groups
    leaves[:, 0] = False
    subject, visit = np.nonzero(leaves.cumsum(axis=1) == leaves)
    of_subjects = {"id": np.arange(n), "g": group, "age": age, "ward": np.arange(n) // 7 % 9}
    table = pd.DataFrame({name: column[subject] for name, column in of_subjects.items()})
    return table.assign(t=times[visit], z=z[subject, visit])


def irregular_study(seed=0, n=40, most=8):
    """Each subject has a level, a wave and noise, on a common trend."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(n), rng.integers(1, most, n))
    time, (level, phase, age) = rng.random(len(subject)), rng.normal(size=(3, n))[:, subject]
    z = level + 0.7 * np.sin(6 * time + 5 * phase) + 0.4 * rng.normal(size=len(time))
    z += np.sin(3 * time) + 0.5 * time * (subject % 2) + 0.3 * age
    table = pd.DataFrame({"id": subject, "t": time, "z": z, "g": subject % 2, "age": age})
    return table.sort_values(["id", "t"], ignore_index=True)


def as_cohort(table):
    return quietly(cohort_of, table, [name for name in table if name not in ("id", "t", "z")])


def findings(table, with_curves=False, **options):
    cohort = as_cohort(table) if isinstance(table, pd.DataFrame) else table
    arguments = inspect.signature(xmed.estimate).bind(cohort, "z", **{"group": "g"} | options)
    arguments.apply_defaults()
    call = Call.of(ESTIMATE, arguments.arguments)
    return run_estimate(cohort, call.question, EstimateSettings.of(call), with_curves).findings


def cautions(found):
    return {each.kind: each.sentence for each in found.cautions}


def numbers(found, names=NUMBERS):
    return np.array([[getattr(row, name) for name in names] for row in found.rows])


def assert_same_findings(one, other, rtol=1e-6):
    np.testing.assert_allclose(numbers(other), numbers(one), rtol=rtol, atol=1e-9)
    np.testing.assert_allclose(other.means.low, one.means.low, rtol=rtol, atol=1e-9)
    np.testing.assert_allclose(other.joint.pvalue, one.joint.pvalue, rtol=100 * rtol)
    np.testing.assert_array_equal(other.means.subjects, one.means.subjects)
    assert (other.model, other.cautions) == (one.model, one.cautions)
