"""Each group's distribution in each window, as the estimator's weights k on some knots of value.

A reading between two knots is shared between them, in proportion to its nearness.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xmed._core.compiled import FEWEST_TO_COMPILE_FOR, compiled_in_place
from xmed._med.engines.subjects import SubjectVisits
from xmed._med.engines.windows import Plan, kernel_at
from xmed._study.arithmetic.bins import bins_of


class Histograms(NamedTuple):
    """Sums over readings."""

    mass: np.ndarray  # [group, window, knot]
    squares: np.ndarray  # [group, window]: of k
    offsets: np.ndarray  # [group, window]: of k times the reading's offset

    @classmethod
    def of(
        cls, records: np.ndarray, places: np.ndarray, offsets: np.ndarray, plan: Plan, n_knots: int
    ) -> Histograms:
        """`places` are the readings' among the knots, and `offsets` any number for each."""
        shape = len(plan.bandwidths), len(plan.grid)
        mass, sums = np.zeros((*shape, n_knots + 1)), np.zeros((*shape, 2))
        _fill(
            *SubjectVisits.of(records, plan, plan.bandwidths),
            groups_in(records),
            places,
            offsets,
            mass,
            sums,
        )
        return cls(mass[..., :-1], sums[..., 0], sums[..., 1])


def groups_in(records: np.ndarray) -> np.ndarray:
    return records["group"].astype(np.uint32)


def places_among(knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Fractional positions. A value beyond the knots is at the nearest."""
    if len(values) < FEWEST_TO_COMPILE_FOR or len(knots) == 1:
        return np.interp(values, knots, np.arange(len(knots)))
    below = ((bins_of(knots, values) - 1) >> 1).clip(0, len(knots) - 2)
    return below + ((values - knots[below]) / np.diff(knots)[below]).clip(0, 1)


@compiled_in_place
def _fill(
    bounds: np.ndarray,
    times: np.ndarray,
    shares: np.ndarray,
    widths: np.ndarray,
    first: np.ndarray,
    stop: np.ndarray,
    grid: np.ndarray,
    kernel: int,
    group: np.ndarray,
    places: np.ndarray,
    offsets: np.ndarray,
    mass: np.ndarray,
    sums: np.ndarray,
) -> None:
    for subject in range(len(bounds) - 1):
        share, scale = shares[subject], 1 / widths[subject]
        for row in range(bounds[subject], bounds[subject + 1]):
            g, knot = group[row], np.uint32(places[row])
            above = places[row] - knot
            for w in range(first[row], stop[row]):
                k = kernel_at((times[row] - grid[w]) * scale, kernel) * share
                mass[g, w, knot] += k - k * above
                mass[g, w, knot + np.uint32(1)] += k * above
                sums[g, w, 0] += k * k
                sums[g, w, 1] += k * offsets[row]
