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

from xmed._core.buffers import aligned_zeros
from xmed._med.engines.draws import Draw, bits_by_subject
from xmed._med.engines.forms import FORMS, Forms, Weighting
from xmed._med.engines.patterns import labels_of
from xmed._med.engines.sweep_loops import FIXED, MOVING, TABLES_SIZE, advance
from xmed._med.engines.windows import most_windows
from xmed._study.arithmetic.records import first_values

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
