"""The hot loop of the pairs engine."""

import math

import numpy as np

from xmed._core.jit import compiled_any_order, inlined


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
