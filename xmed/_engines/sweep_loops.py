"""The hot loop of the sweep engine."""

import numpy as np

from xmed._compiled.jit import compiled, inlined
from xmed._compiled.lanes import LANES, from_bits, load, store


@compiled
def advance(
    bounds: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    p: np.ndarray,
    q: np.ndarray,
    f: np.ndarray,
    g: np.ndarray,
    words: np.ndarray,
    unset: float,
    moving: np.ndarray,
    fixed: np.ndarray,
) -> None:
    """Carry the running totals and their integrals across a tile of ascending values.

    moving[window, :, resample] is P, Q and the integrals of P, Q, PP, PQ, PF, PG, QF, QG.
    fixed[window] is F, G, the integrals of F, G, FF, FG, GG, and the last value seen.
    """
    steps = np.empty((len(values), 3))
    for w in range(len(bounds) - 1):
        start, count = np.uint64(bounds[w]), np.uint64(bounds[w + 1] - bounds[w])
        if count == 0:
            continue
        _advance_fixed(start, count, rows, values, f, g, fixed[w], steps)
        for run in range(len(words)):
            k = run * LANES
            total_p, total_q = load(moving, (w, 0, k)), load(moving, (w, 1, k))
            area_p, area_q = load(moving, (w, 2, k)), load(moving, (w, 3, k))
            pp, pq = load(moving, (w, 4, k)), load(moving, (w, 5, k))
            pf, pg = load(moving, (w, 6, k)), load(moving, (w, 7, k))
            qf, qg = load(moving, (w, 8, k)), load(moving, (w, 9, k))
            for step in range(count):
                entry = start + step
                rise, rise_f, rise_g = steps[step, 0], steps[step, 1], steps[step, 2]
                strip = total_p * rise
                area_p += strip
                area_q += total_q * rise
                pp += strip * total_p
                pq += strip * total_q
                pf += total_p * rise_f
                pg += total_p * rise_g
                qf += total_q * rise_f
                qg += total_q * rise_g
                multiplier = from_bits(words[run, rows[entry]], unset)
                total_p += multiplier * p[entry]
                total_q += multiplier * q[entry]
            for slot, vector in enumerate(
                (total_p, total_q, area_p, area_q, pp, pq, pf, pg, qf, qg)
            ):
                store(moving, (w, slot, k), vector)


@inlined
def _advance_fixed(
    start: np.uint64,
    count: np.uint64,
    rows: np.ndarray,
    values: np.ndarray,
    f: np.ndarray,
    g: np.ndarray,
    state: np.ndarray,
    steps: np.ndarray,
) -> None:
    """Also leave dz, F dz and G dz in `steps`, which all resamples share."""
    total_f, total_g, area_f, area_g, ff, fg, gg, last = state
    for step in range(count):
        entry = start + step
        rise = values[rows[entry]] - last
        last = values[rows[entry]]
        rise_f, rise_g = rise * total_f, rise * total_g
        steps[step, 0], steps[step, 1], steps[step, 2] = rise, rise_f, rise_g
        area_f += rise_f
        area_g += rise_g
        ff += rise_f * total_f
        fg += rise_f * total_g
        gg += rise_g * total_g
        total_f += f[entry]
        total_g += g[entry]
    for slot, number in enumerate((total_f, total_g, area_f, area_g, ff, fg, gg, last)):
        state[slot] = number
