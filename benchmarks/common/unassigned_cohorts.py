"""Cohorts whose treatment was not assigned at the start, or that break the estimate in other ways.

Each takes a seed, and gives a long table with the columns id, t, z and g. A column `effect` is the
truth, and no covariate.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit


def _table(time: np.ndarray, **columns: Any) -> pd.DataFrame:
    """`time` is [subject, visit], and the others broadcast to it."""
    columns = {"id": np.arange(len(time))[:, None], "t": time, **columns}
    return pd.DataFrame({k: np.broadcast_to(v, time.shape).ravel() for k, v in columns.items()})


def _visits(n: int, count: int) -> np.ndarray:
    return np.tile(np.arange(count) * 1.0, (n, 1))


def staggered(seed: Any, n: int = 400, irregular: bool = False, never: float = 0.2) -> pd.DataFrame:
    """Subjects start at one of visits 1 to 7, and gain 0.25 then and in each later unit of time."""
    rng = np.random.default_rng(seed)
    time = np.sort(rng.uniform(0, 7, (n, 8))) if irregular else _visits(n, 8)
    start = np.where(rng.random((n, 1)) < never, 99, rng.integers(1, 8, (n, 1)))
    treated = time >= start - 0.5 * irregular
    first = np.where(treated, time, 99).min(axis=1, keepdims=True)
    effect = treated * 0.25 * (time - first + 1)
    value = rng.normal(rng.normal(-0.02 * start, 1) + np.sin(time / 2) + effect, 0.7)
    return _table(time, z=value, g=treated * 1, effect=effect)


def stepped_wedge(seed: Any, wards: int = 24, size: int = 20, new: bool = False) -> pd.DataFrame:
    """Wards cross over in six steps. The effect is 1/6, 1/3 and then 1/2. Patients may be `new`."""
    rng, time = np.random.default_rng(seed), _visits(wards * size, 7)
    ward = np.arange(wards).repeat(size)
    lasted = time - (rng.permutation(wards) % 6)[ward, None]
    effect = lasted.clip(0, 3) / 6
    of_wards = rng.normal(rng.normal(0, 0.3, (wards, 1)), 0.15, (wards, 7))[ward]
    level = rng.normal(0, 0.7, time.shape if new else (len(time), 1))
    value = rng.normal(of_wards + level + 0.1 * time + effect, 0.7)
    table = _table(time, z=value, g=(lasted > 0) * 1, ward=ward[:, None], effect=effect)
    return table.assign(id=table.index) if new else table


def modified_effect(seed: Any, n: int = 1000, irregular: bool = False) -> pd.DataFrame:
    """A fifth are treated, more often if they are ill; and the ill gain more: 0.5 + 0.5 x."""
    rng = np.random.default_rng(seed)
    time, x = rng.uniform(0, 3, (n, 4)) if irregular else _visits(n, 4), rng.normal(size=(n, 1))
    treated = rng.random((n, 1)) < expit(1.2 * x - 1.8)
    value = rng.normal(rng.normal(x + treated * (0.5 + 0.5 * x), 0.7), 0.7, time.shape)
    return _table(time, z=value, g=treated * 1, x=x)


def illness_in(population: str) -> float:
    """The mean of `modified_effect`'s x."""
    x = np.linspace(-8, 8, 2001)
    chance = expit(1.2 * x - 1.8)
    weight = {"all": 1, "exposed": chance, "overlap": chance * (1 - chance)}[population]
    return float(np.average(x, weights=weight * np.exp(-(x**2) / 2)))


def started_after_high(seed: Any, n: int = 300) -> pd.DataFrame:
    """A useless drug is begun at the visit after a reading over 1.2."""
    rng = np.random.default_rng(seed)
    value = rng.normal(rng.normal(0, 0.7, (n, 1)), 0.7, (n, 6))
    was_high = (value > 1.2).cumsum(axis=1) > (value > 1.2)
    return _table(_visits(n, 6), z=value, g=was_high * 1)


def on_and_off(seed: Any, n: int = 300, growth: float = 0.3) -> pd.DataFrame:
    """Each subject has one spell of three visits, in which the effect grows."""
    rng, time = np.random.default_rng(seed), _visits(n, 8)
    lasted = time - rng.integers(1, 6, (n, 1))
    treated = (lasted >= 0) & (lasted < 3)
    value = rng.normal(rng.normal(size=(n, 1)) + treated * (0.5 + growth * lasted), 0.7)
    return _table(time, z=value, g=treated * 1)


def on_treatment_dropout(seed: Any, n: int = 400) -> pd.DataFrame:
    """A parallel trial of a useless drug, coded as on or off it. High readings bring dropout."""
    rng, time, arm = np.random.default_rng(seed), _visits(n, 5), np.arange(n)[:, None] % 2
    value = rng.multivariate_normal(np.zeros(5), 0.3 + 0.7 * 0.6 ** abs(time[:5] - time[:5].T), n)
    leaves = (rng.random(time.shape) < expit(1.3 * arm + 1.2 * value - 3)) & (time > 0)
    return _table(time, z=value, g=arm * (time > 0))[(leaves.cumsum(axis=1) == leaves).ravel()]


def unlike_arms(seed: Any, n: int = 400, jitter: float = 0.0) -> pd.DataFrame:
    """No effect. Readings correlate 0.3 or 0.8, by the arm; 40% leave after a high one."""
    rng, time, arm = np.random.default_rng(seed), _visits(n, 5), np.arange(n)[:, None] % 2
    shared = 0.3 + 0.5 * arm
    value = rng.normal(rng.normal(0, shared**0.5), (1 - shared) ** 0.5, time.shape)
    leaves = (rng.random(time.shape) < expit(1.2 * value - 2)) & (time > 0)
    time += (time > 0) * rng.uniform(-jitter, jitter, time.shape)
    return _table(time, z=value, g=arm)[(leaves.cumsum(axis=1) == leaves).ravel()]


def null_panel(seed: Any, kind: str, n_small: int, n_outcomes: int) -> pd.DataFrame:
    """100 subjects at four visits. Its outcomes are z0, z1 and so on, and none differs."""
    rng, of_subjects, shape = (
        np.random.default_rng(seed),
        (100, 1, n_outcomes),
        (100, 4, n_outcomes),
    )
    normal = rng.normal(rng.normal(0, 0.7**0.5, of_subjects), 0.3**0.5, shape)
    values = {
        "normal": lambda: normal,
        "heavy tails": lambda: rng.standard_t(3, of_subjects) + rng.standard_t(3, shape),
        "lognormal": lambda: np.exp(0.45 * normal),
        "counts": lambda: rng.poisson(rng.gamma(2, 0.5, of_subjects), shape),
        "sparse counts": lambda: rng.poisson(rng.gamma(0.5, 0.6, of_subjects), shape),
        "binary": lambda: normal > 0.45,
    }[kind]()
    table = _table(_visits(100, 4), g=1 * (np.arange(100)[:, None] < n_small))
    return table.join(pd.DataFrame(1.0 * values.reshape(400, -1)).add_prefix("z"))


def limited(seed: Any, n: int = 400, share: float | None = 1.0) -> pd.DataFrame:
    """A ratio of 0.4. Readings under a limit become that `share` of it, or are dropped."""
    rng, arm = np.random.default_rng(seed), np.arange(n)[:, None] % 2
    value = 0.4**arm * np.exp(rng.normal(rng.normal(0, 0.7, (n, 1)), 0.7, (n, 4)))
    value[value < 0.37] = 0.37 * (share or np.nan)
    return _table(_visits(n, 4), z=value, g=arm).dropna()


def jittered_onset(seed: Any, n: int = 200) -> pd.DataFrame:
    """Visits within three days of their plan, and an effect that sets in within weeks."""
    rng, arm = np.random.default_rng(seed), np.arange(n)[:, None] % 2
    plan = np.array([0, 14, 28, 56, 84, 168, 252, 364.0])
    time = plan + (plan > 0) * rng.integers(-3, 4, (n, 8))
    value = rng.normal(rng.normal(0, 0.8, (n, 1)) - 0.8 * arm * np.expm1(-time / 14), 0.6)
    return _table(time, z=value, g=arm)


def dosed(seed: Any, shape: str, n: int = 1000) -> pd.DataFrame:
    """`g` is an amount, whose effect is a "line", a "U" or a "plateau"."""
    rng = np.random.default_rng(seed)
    dose = rng.lognormal(np.log(26.4), 0.18, (n, 1))
    dose = rng.choice([0.0, 10, 30, 100], (n, 1)) if shape == "plateau" else dose
    effect = {"line": 0.1 * dose, "U": 0.02 * (dose - 27) ** 2, "plateau": dose / (dose + 5)}[shape]
    return _table(_visits(n, 4), z=rng.normal(rng.normal(effect, 0.7), 0.7, (n, 4)), g=dose)


def confounded_by_product(seed: Any, n: int = 1999) -> pd.DataFrame:
    """No effect. Older men and younger women are treated, and have higher values."""
    rng = np.random.default_rng(seed)
    age, sex = rng.normal(size=(n, 1)), rng.integers(0, 2, (n, 1))
    product = age * (2 * sex - 1)
    value = rng.normal(rng.normal(0.3 * (age + product), 0.7), 0.7, (n, 4))
    treated = rng.random((n, 1)) < expit(0.6 * product)
    return _table(_visits(n, 4), z=value, g=treated * 1, age=age, sex=sex)
