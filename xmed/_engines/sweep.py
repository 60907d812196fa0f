"""The sweep engine: all the pair sums of a slab in one pass up its values.

With P(z) and Q(z) the running totals of p and q,
    sum_ab p_a q_b |z_a - z_b| = integral of P (Q_total - Q) + Q (P_total - P) dz.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from xmed._compiled.lanes import lane_words
from xmed._engines.draws import Draw, padded
from xmed._engines.forms import FIXED_FORMS, FORMS, MOVING_FORMS, Forms, Weighting
from xmed._engines.sweep_loops import advance
from xmed._engines.windows import most_windows
from xmed._readings.records import first_values

# A tile's weights and labels should stay in the processor's cache.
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
    moving, fixed = np.zeros((*shape, 10, padded(draw.resamples))), np.zeros((*shape, 8))
    rows = max(_TILE_ENTRIES // most_windows(scheme.plan), _FEWEST_TILE_ROWS)
    for start in range(0, len(records), rows):
        tile = records[start : start + rows]
        values, words = first_values(tile) - centre, lane_words(draw.bits(tile))
        windows, sets = scheme.weigh(tile)
        for index, weights in enumerate(sets):
            state = moving[index], fixed[index]
            advance(windows.bounds, windows.rows, values, *weights, words, scheme.unset, *state)
    return _finish(moving[..., : len(draw.resamples)], fixed[..., None])


def _finish(moving: np.ndarray, fixed: np.ndarray) -> SlabSums:
    p, q, area_p, area_q, *products = np.moveaxis(moving, 2, 0)
    f, g, area_f, area_g, *fixed_products, last_value = np.moveaxis(fixed, 2, 0)
    totals = {"p": p.copy(), "q": q.copy(), "f": f, "g": g}
    areas = {"p": area_p, "q": area_q, "f": area_f, "g": area_g}
    names = MOVING_FORMS + FIXED_FORMS
    forms = {
        name: areas[name[0]] * totals[name[1]] + areas[name[1]] * totals[name[0]] - 2 * product
        for name, product in zip(names, products + fixed_products, strict=True)
    }
    moments = {name: totals[name] * last_value - areas[name] for name in totals}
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
