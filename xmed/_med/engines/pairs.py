"""The pairs engine: subject-by-subject matrices of distances, times the resamples by BLAS."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xmed._med.engines.draws import Draw
from xmed._med.engines.forms import FIXED_FORMS, MOVING_FORMS, Forms, Weighting
from xmed._med.engines.pairs_loops import subject_matrices
from xmed._study.arithmetic.records import subject_bounds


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
