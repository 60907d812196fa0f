"""Regression on a factor with thousands of levels, without a column for each.

The levels' indicators are orthogonal to each other, so their block of a Gram matrix is diagonal.
Eliminating that block *absorbs* the factor, and leaves a system as small as the other terms'.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xmed._core.jit import compiled_in_place


def sum_by_level(rows: np.ndarray, level: np.ndarray, n_levels: int) -> np.ndarray:
    """[level, column], from `rows` [row, column] and each one's `level`."""
    sums = np.zeros((n_levels, rows.shape[1]))
    if n_levels:
        add_rows(np.ascontiguousarray(rows), level, sums)
    return sums


@compiled_in_place
def add_rows(rows: np.ndarray, places: np.ndarray, sums: np.ndarray) -> None:
    for row in range(len(places)):
        for column in range(rows.shape[1]):
            sums[places[row], column] += rows[row, column]


@dataclass(frozen=True)
class AbsorbedSystem:
    """The normal equations of some terms and a factor."""

    sizes: np.ndarray  # [level]: the diagonal block, all positive
    means: np.ndarray  # [level, term]: the terms' means at each level
    within: np.ndarray  # [term, term]: their Gram matrix within levels

    @classmethod
    def of(cls, gram: np.ndarray, by_level: np.ndarray, sizes: np.ndarray) -> AbsorbedSystem:
        """`by_level` is [level, term]. `gram` needs a ridge if a term is constant within levels."""
        means = by_level / sizes[:, None]
        return cls(sizes, means, gram - by_level.T @ means)

    def solve(self, terms: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients [term, target] and [level, target], from such right-hand sides."""
        slopes = np.linalg.solve(self.within, terms - self.means.T @ levels)
        return slopes, levels / self.sizes[:, None] - self.means @ slopes
