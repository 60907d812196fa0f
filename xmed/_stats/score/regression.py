"""Weighted least squares on time and the covariates, from sums over tiles of subjects.

Targets are [reading, target]. Any number of them, from any outcomes, can share one `Projection`.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement, pairwise, starmap
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from xmed._compiled import buffers
from xmed._stats.levels import AbsorbedSystem, sum_by_level
from xmed._stats.score import loops
from xmed._stats.score.loops import Regressors

_RIDGE = 1e-9  # relative; it makes collinear columns harmless, and moves nothing else


class ByRegressor(NamedTuple):
    """A number for each regressor and target: their weighted product, or a coefficient."""

    lines: np.ndarray  # [line, target]
    covariates: np.ndarray  # [covariates' column, target]
    levels: np.ndarray  # [absorbed level, target]


def products(x: Regressors, targets: np.ndarray) -> ByRegressor:
    lines, with_times = _reading_sums(x, targets)
    parts = [x.terms[:, :width].T @ own for width, own in zip(x.widths, with_times, strict=True)]
    return ByRegressor(lines, np.vstack(parts), sum_by_level(with_times[0], x.level, x.n_levels))


def gram(x: Regressors) -> ByRegressor:
    """The products with the covariates' own columns; of the square part, the upper triangle.

    The levels' products are with the lines first, and then with those columns.
    """
    size, blocks = x.widths.sum(), _column_blocks(x)
    sums = ByRegressor(np.zeros((_n_lines(x), size)), np.zeros((size, size)), _level_gram(x))
    if size:
        loops.add_lines_by_covariates(x, sums.lines)
        with_times = _reading_sums(x, x.time.cosines[:, : len(blocks)].take(x.slots, axis=0))[1]
        for t, s in combinations_with_replacement(range(len(blocks)), 2):
            weighted = buffers.multiply(x.terms[:, : x.widths[s]], with_times[t, :, s, None])
            sums.covariates[blocks[t], blocks[s]] = x.terms[:, : x.widths[t]].T @ weighted
    return sums


def _level_gram(x: Regressors) -> np.ndarray:
    sums = np.zeros((x.n_levels, _n_lines(x) + x.widths.sum()))
    if x.n_levels:
        loops.add_rows_by_level(x, _n_lines(x), sums)
    return sums


def residuals(x: Regressors, targets: np.ndarray, coefficients: ByRegressor) -> np.ndarray:
    """Written over `targets`."""
    on_times = buffers.empty(int(np.count_nonzero(x.widths)), len(x.terms), targets.shape[1])
    for out, width, block in zip(on_times, x.widths, _column_blocks(x), strict=False):
        np.matmul(x.terms[:, :width], coefficients.covariates[block], out=out)
    if x.n_levels:
        on_times[0] += coefficients.levels[x.level]
    loops.subtract_fit(x, coefficients.lines, on_times, targets)
    return targets


@dataclass(frozen=True)
class Projection:
    """The factored Gram matrix. The lines are orthonormal, so only the rest needs solving for."""

    on_lines: np.ndarray  # [line, covariates' column]: those columns' own fit on the lines
    whitening: np.ndarray  # makes what the lines leave of those columns orthonormal
    absorbed: AbsorbedSystem | None  # of the lines, the whitened columns and the levels

    @classmethod
    def of(cls, gram: ByRegressor, level_sizes: np.ndarray) -> Projection:
        """`level_sizes` counts the subjects at each absorbed level."""
        square = np.triu(gram.covariates) + np.triu(gram.covariates, 1).T
        square = square - gram.lines.T @ gram.lines + np.diag(_RIDGE * square.diagonal() + 1e-12)
        if len(square):
            square = solve_triangular(np.linalg.cholesky(square), np.eye(len(square)), lower=True).T
        if not len(level_sizes):
            return cls(gram.lines, square, None)
        lines, covariates = np.split(gram.levels, [len(gram.lines)], axis=1)
        by_level = np.hstack([lines, (covariates - lines @ gram.lines) @ square])
        identity = np.eye(by_level.shape[1]) * (1 + _RIDGE)
        return cls(gram.lines, square, AbsorbedSystem.of(identity, by_level, level_sizes))

    def coefficients(self, sums: ByRegressor) -> ByRegressor:
        """From the targets' `products` over the whole cohort."""
        lines, levels = sums.lines, sums.levels
        whitened = self.whitening.T @ (sums.covariates - self.on_lines.T @ lines)
        if self.absorbed:
            both, levels = self.absorbed.solve(np.vstack([lines, whitened]), levels)
            lines, whitened = np.split(both, [len(lines)])
        covariates = self.whitening @ whitened
        return ByRegressor(lines - self.on_lines @ covariates, covariates, levels)

    def mean_rows(self, x: Regressors) -> tuple[np.ndarray, np.ndarray]:
        """Of each subject's mean row: its lines' leverage, and its whitened covariates' columns.

        An absorbed level's leverage is added to the lines', as if the two were orthogonal.
        """
        leverage, rows = np.zeros(len(x.terms)), buffers.zeros(len(x.terms), len(self.whitening))
        workspaces = np.zeros(_n_lines(x)), np.zeros(len(x.widths))
        loops.add_mean_rows(x, self.on_lines, *workspaces, leverage, rows)
        if self.absorbed:
            leverage += 1 / self.absorbed.sizes[x.level]
        return leverage, np.matmul(rows, self.whitening, out=buffers.empty(*rows.shape))


def _reading_sums(x: Regressors, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lines = np.zeros((_n_lines(x), targets.shape[1]))
    with_times = buffers.zeros(len(x.widths), len(x.terms), targets.shape[1])
    loops.add_products(x, targets, lines, with_times)
    return lines, with_times


def _n_lines(x: Regressors) -> int:
    return 2 * (int(x.time.period[-1]) + 1)


def _column_blocks(x: Regressors) -> list[slice]:
    """For each time term, its covariates' columns."""
    return list(starmap(slice, pairwise([0, *np.cumsum(x.widths)])))
