"""The multiplier bootstrap of one group (X) against the rest (Y).

In a group, p = k/A are the local constant weights and l the local linear ones; write q = p - 2l.
A resample gives subject i a sign e_i and computes dq' D dp, where D holds the distances and
    dp = sum_i s_i e_i (p_i - |p_i| p) / sqrt(1 - g_i),   dq likewise from q_i,
with s_i = +1 in X and -1 in Y, and g_i the subject's leverage.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xmed._compiled.jit import compiled, inlined
from xmed._engines.forms import Forms, Weights
from xmed._engines.plan import Plan
from xmed._engines.subject_terms import SubjectTerms
from xmed._engines.windows import Windows
from xmed._stats.med.estimator import Side, ratio
from xmed._stats.med.scheme import SubjectSums

_MOST_LEVERAGE = 0.8


class _Subject(NamedTuple):
    inflation: float  # 1 / sqrt(1 - g_i)
    p_total: float  # |p_i|
    q_total: float  # |q_i|


@dataclass(frozen=True)
class Bootstrap:
    """With `centring`, the weights instead give the expectation over signs, in resample 0."""

    plan: Plan
    group: int
    # [side, window, :]: p = [0] k, q = [1] k + [2] k u, g_i = [3] a_i + [4] b_i + [5] c_i
    coefficients: np.ndarray
    centring: bool = False
    unset: float = -1.0
    n_sets: int = 1

    @classmethod
    def around(cls, plan: Plan, group: int, x: Side, y: Side) -> Bootstrap:
        """From the observed fits, whose thin windows and dropped slopes carry over."""
        sides = []
        for side in (x, y):
            constant = ratio(np.ones(1), side.mass, x.filled & y.filled)
            curvature = constant * side.inverse_variance
            level, slope = constant + side.mean**2 * curvature, -side.mean * curvature
            terms = constant, constant - 2 * level, -2 * slope, level, 2 * slope, curvature
            sides.append(np.hstack(terms))
        return cls(plan, group, np.array(sides))

    def weigh(self, records: np.ndarray) -> tuple[Windows, list[Weights]]:
        windows = Windows.of(records, self.plan, self.plan.bandwidths)
        weights = _entry_weights(
            windows.bounds,
            windows.rows,
            windows.k,
            windows.ku,
            windows.first,
            records["moments"].copy(),
            *self._sides(records),
        )
        return windows, [Weights(*weights)]

    def subject_terms(self, records: np.ndarray, subjects: np.ndarray) -> list[SubjectTerms]:
        own = SubjectTerms.of(records, self.plan, self.plan.bandwidths)
        terms = _subject_terms(own.bounds, own.subjects, own.terms, *self._sides(subjects)[:2])
        return [replace(own, terms=terms)]

    def _sides(self, records: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
        in_y = (records["group"] != self.group).astype(np.uint8)
        return in_y, self.coefficients.copy(), self.centring

    def expectation(self, forms: Forms, sums: SubjectSums) -> np.ndarray:
        form = {name: value[0] for name, value in forms.items()}
        *_, own, both_x, both_y, _ = sums.totals[0]
        return own - form["pf"] - form["qg"] + both_x * form["ff"] + both_y * form["gg"]

    def uncentred(self, forms: Forms, sums: SubjectSums) -> np.ndarray:
        form = {name: value[0] for name, value in forms.items()}
        p_x, p_y, q_x, q_y = sums.resampled[0, :4]
        return (
            form["pq"]
            - (p_x * form["qf"] + p_y * form["qg"] + q_x * form["pf"] + q_y * form["pg"])
            + q_x * p_x * form["ff"]
            + (q_x * p_y + q_y * p_x) * form["fg"]
            + q_y * p_y * form["gg"]
        )


@inlined
def _subject(a: float, b: float, c: float, table: np.ndarray, side: int, w: int) -> _Subject:
    leverage = table[side, w, 3] * a + table[side, w, 4] * b + table[side, w, 5] * c
    return _Subject(
        1 / np.sqrt(1 - min(leverage, _MOST_LEVERAGE)),
        table[side, w, 0] * a,
        table[side, w, 1] * a + table[side, w, 2] * b,
    )


@compiled
def _entry_weights(
    bounds: np.ndarray,
    rows: np.ndarray,
    k: np.ndarray,
    ku: np.ndarray,
    first: np.ndarray,
    moments: np.ndarray,
    in_y: np.ndarray,
    table: np.ndarray,
    centring: bool,
) -> np.ndarray:
    """The engine's p, q, f and g, where f and g are the local constant weights of X and Y."""
    out = np.empty((4, len(rows)))
    for w in range(len(bounds) - 1):
        for entry in range(bounds[w], bounds[w + 1]):
            row = rows[entry]
            side, slot = in_y[row], w - first[row]
            a, b, c = moments[row, slot, 0], moments[row, slot, 1], moments[row, slot, 2]
            subject = _subject(a, b, c, table, side, w)
            p = table[side, w, 0] * k[entry]
            q = table[side, w, 1] * k[entry] + table[side, w, 2] * ku[entry]
            if centring:
                cross = subject.inflation**2 * (subject.p_total * q + subject.q_total * p)
                out[0, entry], out[1, entry] = cross * (1.0 - side), cross * side
            else:
                signed = subject.inflation * (1.0 - 2.0 * side)
                out[0, entry], out[1, entry] = signed * p, signed * q
            out[2, entry], out[3, entry] = p * (1.0 - side), p * side
    return out


@compiled
def _subject_terms(
    bounds: np.ndarray, subjects: np.ndarray, terms: np.ndarray, in_y: np.ndarray, table: np.ndarray
) -> np.ndarray:
    """Signed |p_i| in X and Y, the same of |q_i|, then q_i' D p_i and |p_i| |q_i| in X and Y."""
    out = np.zeros(terms.shape)
    for w in range(len(bounds) - 1):
        for entry in range(bounds[w], bounds[w + 1]):
            side = in_y[subjects[entry]]
            subject = _subject(terms[entry, 0], terms[entry, 1], terms[entry, 2], table, side, w)
            signed, squared = subject.inflation * (1.0 - 2.0 * side), subject.inflation**2
            own = table[side, w, 1] * terms[entry, 6] + table[side, w, 2] * terms[entry, 7]
            out[entry, side] = signed * subject.p_total
            out[entry, 2 + side] = signed * subject.q_total
            out[entry, 4] = squared * table[side, w, 0] * own
            out[entry, 5 + side] = squared * subject.p_total * subject.q_total
    return out
