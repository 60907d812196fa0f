"""The multiplier bootstrap of one group (X) against the rest (Y).

In a group, p = k/A are the local constant weights and l the local linear ones; write q = p - 2l.
A resample gives subject i a sign e_i and computes dq' D dp, where D holds the distances and
    dp = sum_i s_i e_i (p_i - |p_i| p) / sqrt(1 - g_i),   dq likewise from q_i,
with s_i = +1 in X and -1 in Y, and g_i the subject's leverage. A cluster's subjects share a sign,
and the leverage of clusters and covariates enlarges it. Neither enters the centring, which like the
statistic leaves out only a subject's pairs with itself.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xmed._core.buffers import named_floats, work_array
from xmed._core.compiled import compiled_in_place, inlined
from xmed._core.splitmix import stream_keys
from xmed._med.arithmetic.estimator import Side, SubjectSums, ratio
from xmed._med.arithmetic.records import MOST_LEVERAGE, inflation_in
from xmed._med.engines.subjects import SubjectTerms, moments_in
from xmed._med.engines.windows import Forms, Plan, Weights, Windows

# Of one group in one window: p = p_k k,  q = q_k k + q_ku k u,  g_i = g_a a_i + g_b b_i + g_c c_i.
_COEFFICIENTS = named_floats("p_k", "q_k", "q_ku", "g_a", "g_b", "g_c")
# Of one subject in one window, and zero for the group that it is not in. With 1 / sqrt(1 - g_i)
# for each factor: s_i |p_i|, s_i |q_i|, |p_i| |q_i| and q_i' D p_i.
_TERMS = named_floats("p_x", "p_y", "q_x", "q_y", "pq_x", "pq_y", "own_x", "own_y")


@dataclass(frozen=True)
class Bootstrap:
    """With `centring`, the weights instead give the expectation over signs, in resample 0."""

    plan: Plan
    group: int
    coefficients: np.ndarray  # [X or Y, window] of _COEFFICIENTS
    centring: bool = False
    unset: float = -1.0
    n_sets: int = 1

    @classmethod
    def around(cls, plan: Plan, group: int, x: Side, y: Side) -> Bootstrap:
        """From the observed fits, whose thin windows and dropped slopes carry over."""
        coefficients = np.empty((2, len(plan.grid), 1), _COEFFICIENTS)
        for own, side in zip(coefficients, (x, y), strict=True):
            # 1/A; then A, C and -B, each over AC - B^2, so that l = level k + slope k u.
            constant = ratio(np.ones(1), side.mass, x.filled & y.filled)
            curvature = constant * side.inverse_variance
            level, slope = constant + side.mean**2 * curvature, -side.mean * curvature
            own["p_k"], own["q_k"], own["q_ku"] = constant, constant - 2 * level, -2 * slope
            own["g_a"], own["g_b"], own["g_c"] = level, 2 * slope, curvature
        return cls(plan, group, coefficients[..., 0])

    def weigh(self, records: np.ndarray) -> tuple[Windows, list[Weights]]:
        windows = Windows.of(records, self.plan, self.plan.bandwidths)
        weights = Weights(*(work_array(len(windows.rows)) for _ in Weights._fields))
        entries = (
            windows.bounds.astype(np.uint64),
            windows.first,
            windows.stop,
            windows.k,
            windows.ku,
        )
        of_rows = *moments_in(records), *self._sides(records)
        _weigh(*entries, *of_rows, self.centring, *weights)
        return windows, [weights]

    def subject_terms(self, records: np.ndarray, subjects: np.ndarray) -> list[SubjectTerms]:
        own = SubjectTerms.of(records, self.plan, self.plan.bandwidths)
        terms = work_array(len(own.terms), _TERMS)
        _subject_terms(own.bounds, own.subjects, own.terms, *self._sides(subjects), terms)
        return [replace(own, terms=terms)]

    def _sides(self, records: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        in_y = (records["group"] != self.group).astype(np.uint8)
        return in_y, inflation_in(records), self.coefficients.copy()

    def expectation(self, forms: Forms, sums: list[SubjectSums]) -> np.ndarray:
        form, total = {name: value[0] for name, value in forms.items()}, sums[0].totals
        own = total["own_x"] + total["own_y"]
        return (
            own - form["pf"] - form["qg"] + total["pq_x"] * form["ff"] + total["pq_y"] * form["gg"]
        )

    def uncentred(self, forms: Forms, sums: list[SubjectSums]) -> np.ndarray:
        form = {name: value[0] for name, value in forms.items()}
        p_x, p_y, q_x, q_y = (sums[0].resampled[name] for name in ("p_x", "p_y", "q_x", "q_y"))
        return (
            form["pq"]
            - (p_x * form["qf"] + p_y * form["qg"] + q_x * form["pf"] + q_y * form["pg"])
            + q_x * p_x * form["ff"]
            + (q_x * p_y + q_y * p_x) * form["fg"]
            + q_y * p_y * form["gg"]
        )


def scale_draws(seed: int, resamples: range, df: float) -> np.ndarray:
    """For each resample, a true variance over its estimate, which has `df` degrees of freedom."""
    from scipy.special import chdtri

    words = stream_keys(seed, "scale", np.arange(resamples.start, resamples.stop))
    return df / chdtri(df, ((words >> np.uint64(12)) + 0.5) / 2.0**52)


@inlined
def subject_totals(a: float, b: float, c: float, fit: Any) -> tuple[float, float, float]:
    """1 / sqrt(1 - g_i), |p_i| and |q_i|."""
    leverage = fit.g_a * a + fit.g_b * b + fit.g_c * c
    inflation = 1 / math.sqrt(1 - (leverage if leverage < MOST_LEVERAGE else MOST_LEVERAGE))
    return inflation, fit.p_k * a, fit.q_k * a + fit.q_ku * b


@compiled_in_place
def _weigh(
    following: np.ndarray,
    first: np.ndarray,
    stop: np.ndarray,
    k: np.ndarray,
    ku: np.ndarray,
    numbers: np.ndarray,
    offset: int,
    in_y: np.ndarray,
    enlarged: np.ndarray,
    coefficients: np.ndarray,
    centring: bool,
    engine_p: np.ndarray,
    engine_q: np.ndarray,
    engine_f: np.ndarray,
    engine_g: np.ndarray,
) -> None:
    """The engine's f and g are the local constant weights of X and Y.

    `following` is each window's next entry. Going by readings, the moments are read in order.
    """
    for row in range(len(first)):
        y, at = 1.0 * in_y[row], offset - 3
        for w in range(first[row], stop[row]):
            entry, fit, at = following[w], coefficients[in_y[row], w], at + 3
            following[w] = entry + np.uint64(1)
            a, b, c = numbers[row, at], numbers[row, at + 1], numbers[row, at + 2]
            inflation, p_total, q_total = subject_totals(a, b, c, fit)
            p, q = fit.p_k * k[entry], fit.q_k * k[entry] + fit.q_ku * ku[entry]
            if centring:
                cross = inflation * inflation * (p_total * q + q_total * p)
                engine_p[entry], engine_q[entry] = cross * (1 - y), cross * y
            else:
                signed = inflation * (1 - 2 * y) * enlarged[row]
                engine_p[entry], engine_q[entry] = signed * p, signed * q
            engine_f[entry], engine_g[entry] = p * (1 - y), p * y


@compiled_in_place
def _subject_terms(
    bounds: np.ndarray,
    subjects: np.ndarray,
    terms: np.ndarray,
    in_y: np.ndarray,
    enlarged: np.ndarray,
    coefficients: np.ndarray,
    out: np.ndarray,
) -> None:
    for w in range(len(bounds) - 1):
        for entry in range(np.uint64(bounds[w]), np.uint64(bounds[w + 1])):
            side, given, new = in_y[subjects[entry]], terms[entry], out[entry]
            fit = coefficients[side, w]
            inflation, p_total, q_total = subject_totals(given.a, given.b, given.c, fit)
            x, y = inflation * (1 - side), inflation * side
            own = fit.p_k * (fit.q_k * given.own00 + fit.q_ku * given.own10)
            more = enlarged[subjects[entry]]
            new.p_x, new.p_y = more * x * p_total, -more * y * p_total
            new.q_x, new.q_y = more * x * q_total, -more * y * q_total
            new.pq_x, new.pq_y = x * x * p_total * q_total, y * y * p_total * q_total
            new.own_x, new.own_y = x * x * own, y * y * own
