"""The sweep engine: all the pair sums of a slab in one pass up its values.

A capital is a total: P = sum p and PZ = sum p z. With P_a and Q_a the totals of the entries
below a, and half of a itself,
    sum_ab p_a q_b |z_a - z_b| = 2 sum_a z_a (p_a Q_a + q_a P_a) - PZ Q - QZ P.
The sum on the right is `pq_rising`, and `pp_rising` is half its like. Against a fixed weight,
    sum_ab p_a f_b |z_a - z_b| = 2 sum_(b < a) p_a f_b (z_a - z_b) - PZ F + FZ P,
where the sum on the right is `pf_below`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from xmed._core.buffers import aligned_zeros, named_floats
from xmed._core.compiled import compiled_in_place, keep_apart, subroutine
from xmed._core.vectors import four, load_four, store, swap_neighbours
from xmed._med.arithmetic.records import first_values
from xmed._med.engines.draws import Draw, bits_by_subject
from xmed._med.engines.patterns import (
    BITS,
    ENTRIES_IN_PASS,
    TABLES,
    find_patterns,
    labels_of,
    pattern,
)
from xmed._med.engines.windows import FORMS, Forms, Weighting, most_windows

# A tile is a run of records whose weights and labels stay in the processor's cache.
_TILE_ENTRIES = 150_000
_FEWEST_TILE_ROWS = 256


@dataclass(frozen=True)
class SlabSums:
    """The forms within a range of values, and what merging with another range needs."""

    forms: Forms
    totals: dict[str, np.ndarray]  # sum of each weight
    moments: dict[str, np.ndarray]  # sum of each weight times the value


def sweep_slab(records: np.ndarray, centre: float, scheme: Weighting, draw: Draw) -> SlabSums:
    shape = scheme.n_sets, len(scheme.plan.grid)
    moving = aligned_zeros((*shape, len(draw.resamples)), MOVING)
    fixed, tables = np.zeros(shape, FIXED), aligned_zeros((TABLES_SIZE,))
    fixed["origin"] = np.nan
    rows = max(_TILE_ENTRIES // most_windows(scheme.plan), _FEWEST_TILE_ROWS)
    bits_of = bits_by_subject(draw, records)
    for start in range(0, len(records), rows):
        tile = records[start : start + rows]
        values, labels = first_values(tile) - centre, labels_of(bits_of(tile))
        windows, sets = scheme.weigh(tile)
        for index, weights in enumerate(sets):
            entries = windows.bounds, windows.rows, values, *weights
            state = moving[index].view(float), fixed[index]
            advance(*entries, scheme.unset, *labels, tables, *state)
    return _finish(moving, fixed[..., None])


def _finish(moving: np.ndarray, fixed: np.ndarray) -> SlabSums:
    totals = {"p": moving["P"], "q": moving["Q"], "f": fixed["F"], "g": fixed["G"]}
    moments = {"p": moving["PZ"], "q": moving["QZ"], "f": fixed["FZ"], "g": fixed["GZ"]}
    totals, moments = ({name: each[name].copy() for name in each} for each in (totals, moments))
    forms = {
        "pp": 4 * moving["pp_rising"] - 2 * moments["p"] * totals["p"],
        "pq": 2 * moving["pq_rising"] - moments["p"] * totals["q"] - moments["q"] * totals["p"],
        **{
            a + b: 2 * moving[f"{a}{b}_below"] - moments[a] * totals[b] + moments[b] * totals[a]
            for a in "pq"
            for b in "fg"
        },
        **{name: fixed[name] for name in ("ff", "fg", "gg")},
    }
    origin = np.nan_to_num(fixed["origin"])  # of a window's values; slabs share only the centre
    for name, moment in moments.items():
        moment += origin * totals[name]
    return SlabSums(forms, totals, moments)


def merge_slabs(*ascending: SlabSums) -> SlabSums:
    return reduce(_merge, ascending)


def _merge(low: SlabSums, high: SlabSums) -> SlabSums:
    def across(a: str, b: str) -> np.ndarray:
        return low.totals[a] * high.moments[b] - low.moments[a] * high.totals[b]

    return SlabSums(
        {
            name: low.forms[name]
            + high.forms[name]
            + across(name[0], name[1])
            + across(name[1], name[0])
            for name in FORMS
        },
        {name: total + high.totals[name] for name, total in low.totals.items()},
        {name: moment + high.moments[name] for name, moment in low.moments.items()},
    )


# --- The hot loop of the sweep engine.

# What a run of entries adds up to under one resample: three vectors, of which the first two
# multiply, lane by lane, to the products that join one run to the next.
MOVING = named_floats(
    *("Q", "P", "P_again", "pf_below"),
    *("PZ", "QZ", "PZ_again", "pg_below"),
    *("pq_rising", "qf_below", "pp_rising", "qg_below"),
)
# What no resample changes. f_below is sum f_b (z - z_b) over the entries below the last value z.
FIXED = named_floats("origin", "z", "F", "G", "FZ", "GZ", "f_below", "g_below", "ff", "fg", "gg")

# A table is the first vector of all its rows, then the second, then the third.
_SLOTS = 12
_PART = 4 << BITS
TABLES_SIZE = TABLES * 3 * _PART


@compiled_in_place
def advance(
    bounds: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    p: np.ndarray,
    q: np.ndarray,
    f: np.ndarray,
    g: np.ndarray,
    unset: float,
    words: np.ndarray,
    pattern_words: np.ndarray,
    patterns: np.ndarray,
    tables: np.ndarray,
    moving: np.ndarray,
    fixed: np.ndarray,
) -> None:
    """Carry moving[window, resample] and fixed[window] across a tile of ascending values."""
    for w in range(len(fixed)):
        start, stop, run = bounds[w], bounds[w + 1], fixed[w]
        if stop > start and run.origin != run.origin:  # near the values, so that little cancels
            run.origin = values[rows[(start + stop) >> 1]]
        for first in range(start, stop, ENTRIES_IN_PASS):
            last = first + ENTRIES_IN_PASS if first + ENTRIES_IN_PASS < stop else stop
            find_patterns(words, rows, first, last, pattern_words)
            for table in range(TABLES):
                at, nothing = table * 3 * _PART, four(0, 0, 0, 0)
                for part in range(3):
                    store(tables, at + part * _PART, nothing)
                for bit in range(BITS):
                    if first + table * BITS + bit >= last:
                        break
                    entry = np.uint64(first + table * BITS + bit)
                    z = values[rows[entry]] - run.origin
                    p_a, q_a, f_a, g_a = p[entry], q[entry], f[entry], g[entry]
                    f_below = run.f_below + run.F * (z - run.z)
                    g_below = run.g_below + run.G * (z - run.z)
                    run.z, run.f_below, run.g_below = z, f_below, g_below
                    run.F += f_a
                    run.G += g_a
                    run.FZ += f_a * z
                    run.GZ += g_a * z
                    run.ff += 2 * f_a * f_below
                    run.fg += f_a * g_below + g_a * f_below
                    run.gg += 2 * g_a * g_below

                    # The rows so far give those with this bit set, and then those without.
                    low, high, target, p_e, q_e = at, at + (4 << bit), 4 << bit, p_a, q_a
                    if moving.shape[1] == _SLOTS:  # a lone resample needs only its own row
                        low += pattern(patterns, table, np.int64(0)) & (target - 1)
                        high = low + 4
                    while True:
                        pz, qz = p_e * z, q_e * z
                        weights = four(q_e, p_e, p_e, p_e * f_below)
                        moments = four(pz, qz, pz, p_e * g_below)
                        products = four(pz * q_e, q_e * f_below, pz * p_e / 2, q_e * g_below)
                        by_pz, by_qz = four(pz, 0, pz, 0), four(qz, 0, 0, 0)
                        for row in range(low, high, 4):
                            lower, to = load_four(tables, row), row + target
                            joined = load_four(tables, row + 2 * _PART) + products + lower * by_pz
                            joined += swap_neighbours(lower) * by_qz
                            store(tables, to, lower + weights)
                            store(tables, to + _PART, load_four(tables, row + _PART) + moments)
                            store(tables, to + 2 * _PART, joined)
                        if target == 0 or unset == 0:
                            break
                        target, p_e, q_e = 0, unset * p_a, unset * q_a

            _look_up(tables, patterns, moving[w])


@subroutine
def _look_up(tables: np.ndarray, patterns: np.ndarray, moving: np.ndarray) -> None:
    """Join the rows that each resample takes from the tables to its sums so far."""
    keep_apart()
    for resample in range(len(moving) // _SLOTS):
        at = _SLOTS * resample
        weights, moments = load_four(moving, at), load_four(moving, at + 4)
        products, across = load_four(moving, at + 8), four(0, 0, 0, 0)
        for table in range(TABLES):
            row = table * 3 * _PART + pattern(patterns, table, resample)
            higher = load_four(tables, row + _PART)
            across += weights * higher
            weights += load_four(tables, row)
            moments += higher
            products += load_four(tables, row + 2 * _PART)
        products += across * four(1, 0, 1, 0)
        store(moving, at, weights)
        store(moving, at + 4, moments)
        store(moving, at + 8, products + swap_neighbours(across) * four(1, 0, 0, 0))
