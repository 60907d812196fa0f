"""The pairs engine: subject-by-subject matrices of distances, times the resamples by BLAS."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from xmed._core.compiled import compiled_any_order, inlined
from xmed._med.arithmetic.records import subject_bounds
from xmed._med.engines.draws import Draw
from xmed._med.engines.windows import FIXED_FORMS, MOVING_FORMS, Forms, Weighting


@dataclass(frozen=True)
class _Window:
    """One block's entries in one window."""

    values: np.ndarray  # [outcome, entry]
    weights: np.ndarray  # [set, p q f g, entry]
    bounds: np.ndarray  # of the subjects among the entries
    multipliers: np.ndarray  # [subject, resample]


class _Block:
    def __init__(self, records: np.ndarray, scheme: Weighting, draw: Draw) -> None:
        bounds = subject_bounds(records)
        bits = draw.bits(records.take(bounds[:-1]))
        flags = np.unpackbits(bits, axis=1, count=len(draw.resamples), bitorder="little")
        self.multipliers = np.where(flags, 1.0, scheme.unset)
        self.subjects = np.repeat(np.arange(len(bits)), np.diff(bounds))
        self.values = records["value"]
        self.windows, self.sets = scheme.weigh(records)

    def window(self, index: int) -> _Window | None:
        entries = slice(*self.windows.bounds[index : index + 2])
        rows = self.windows.rows[entries]
        if not len(rows):
            return None
        present, firsts = np.unique(self.subjects[rows], return_index=True)
        return _Window(
            np.array(self.values[rows].T, order="C"),
            np.array([[weight[entries] for weight in weights] for weights in self.sets]),
            np.append(firsts, len(rows)),
            self.multipliers[present],
        )


def pair_blocks(left: np.ndarray, right: np.ndarray | None, scheme: Weighting, draw: Draw) -> Forms:
    """The forms over pairs with a reading in each block, or within `left` if there is one."""
    shape = scheme.n_sets, len(scheme.plan.grid)
    moving, fixed = np.zeros((6, *shape, len(draw.resamples))), np.zeros((3, *shape, 1))
    first = _Block(left, scheme, draw)
    second = first if right is None else _Block(right, scheme, draw)
    for w in range(shape[1]):
        one = first.window(w)
        other = one if right is None else second.window(w)
        if one is None or other is None:
            continue
        for index in range(scheme.n_sets):
            moving[:, index, w], fixed[:, index, w, 0] = _window_forms(one, other, index)
    if right is None:  # each pair was met from both sides
        moving /= 2
        fixed /= 2
    return dict(zip(MOVING_FORMS + FIXED_FORMS, [*moving, *fixed], strict=True))


def _window_forms(one: _Window, other: _Window, index: int) -> tuple[np.ndarray, np.ndarray]:
    square, to_fixed_one, to_fixed_other, fixed = subject_matrices(
        one.values, one.weights[index], one.bounds, other.values, other.weights[index], other.bounds
    )
    products = square.reshape(-1, square.shape[2]) @ other.multipliers
    products = products.reshape(2, *one.multipliers.shape)
    quadratic = np.einsum("mik,ik->mk", products, one.multipliers)
    linear = to_fixed_one @ one.multipliers + to_fixed_other @ other.multipliers
    return np.vstack([quadratic, linear]), fixed


# --- The hot loop of the pairs engine.


@inlined
def _distances(values: np.ndarray, entry: int, others: np.ndarray, out: np.ndarray) -> None:
    if len(values) == 1:
        value = values[0, entry]
        for b in range(len(out)):
            out[b] = abs(value - others[0, b])
        return
    for b in range(len(out)):
        out[b] = 0.0
    for axis in range(len(values)):
        value = values[axis, entry]
        for b in range(len(out)):
            out[b] += (value - others[axis, b]) ** 2
    for b in range(len(out)):
        out[b] = math.sqrt(out[b])


@compiled_any_order
def subject_matrices(
    values: np.ndarray,
    weights: np.ndarray,
    bounds: np.ndarray,
    other_values: np.ndarray,
    other_weights: np.ndarray,
    other_bounds: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Sum the distances between two lists of entries by subject, counting both orders.

    Returns the matrices of pp and pq; pf, pg, qf, qg by subject for each list; and ff, fg, gg.
    One row of distances is held at a time.
    """
    n, m, width = len(bounds) - 1, len(other_bounds) - 1, other_values.shape[1]
    square, own, others = np.empty((2, n, m)), np.zeros((4, n)), np.zeros((4, m))
    p, q, f, g = other_weights[0], other_weights[1], other_weights[2], other_weights[3]
    distance, to_p, to_q = np.empty(width), np.empty(width), np.empty(width)
    to_f, to_g = np.zeros(width), np.zeros(width)
    for i in range(n):
        for b in range(width):
            to_p[b] = to_q[b] = 0.0
        for a in range(bounds[i], bounds[i + 1]):
            _distances(values, a, other_values, distance)
            p_a, q_a, f_a, g_a = weights[0, a], weights[1, a], weights[2, a], weights[3, a]
            for b in range(width):
                to_p[b] += p_a * distance[b]
                to_q[b] += q_a * distance[b]
                to_f[b] += f_a * distance[b]
                to_g[b] += g_a * distance[b]
        pf = pg = qf = qg = 0.0
        for b in range(width):
            pf += to_p[b] * f[b]
            pg += to_p[b] * g[b]
            qf += to_q[b] * f[b]
            qg += to_q[b] * g[b]
        own[0, i], own[1, i], own[2, i], own[3, i] = pf, pg, qf, qg
        for j in range(m):
            pp = pq = 0.0
            for entry in range(np.uint64(other_bounds[j]), np.uint64(other_bounds[j + 1])):
                pp += to_p[entry] * p[entry]
                pq += to_p[entry] * q[entry] + to_q[entry] * p[entry]
            square[0, i, j], square[1, i, j] = 2 * pp, pq
    fixed = np.zeros(3)
    for j in range(m):
        for b in range(other_bounds[j], other_bounds[j + 1]):
            others[0, j] += p[b] * to_f[b]
            others[1, j] += p[b] * to_g[b]
            others[2, j] += q[b] * to_f[b]
            others[3, j] += q[b] * to_g[b]
            fixed[0] += 2 * f[b] * to_f[b]
            fixed[1] += f[b] * to_g[b] + g[b] * to_f[b]
            fixed[2] += 2 * g[b] * to_g[b]
    return square, own, others, fixed
