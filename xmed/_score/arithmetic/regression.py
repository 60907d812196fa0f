"""Weighted least squares on time and the covariates, from sums over tiles of subjects.

Any number of targets, from any outcomes, can share one `Projection`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dtrtri

from xmed._core import buffers
from xmed._score.arithmetic import loops
from xmed._score.arithmetic.loops import ByRegressor, Regressors
from xmed._study.arithmetic.levels import AbsorbedSystem

_RIDGE = 1e-9  # relative; it makes collinear columns harmless, and moves nothing else


def no_sums(x: Regressors, n_targets: int) -> ByRegressor:
    n_lines, n_columns = _n_lines(x), _n_lines(x) + sum(x.widths.tolist())
    rows = buffers.aligned_zeros((n_columns + x.n_levels, n_targets))
    return ByRegressor(rows[:n_lines], rows[n_lines:n_columns], rows[n_columns:])


def workspace(x: Regressors) -> np.ndarray:
    """The loops' `by_time`."""
    return buffers.aligned_zeros((len(x.widths), loops.LABEL_TARGETS))


def gram(x: Regressors) -> ByRegressor:
    """The products with the covariates' own columns; of the square part, the upper triangle.

    The levels' products are with the lines first, and then with those columns.
    """
    sums, by_time, column = no_sums(x, int(x.widths.sum())), workspace(x), 0
    part = no_sums(x, 8)
    for t, width in enumerate(x.widths.tolist()):
        for first in range(0, width, 8):
            part.lines[:], part.covariates[:], size = 0, 0, min(width - first, 8)
            loops.add_gram(x, t, first, part, by_time[: t + 1])
            sums.lines[:, column : column + size] = part.lines[:, :size]
            sums.covariates[:, column : column + size] = part.covariates[:, :size]
            column += size
    return sums._replace(levels=_level_gram(x))


def _level_gram(x: Regressors) -> np.ndarray:
    sums = np.zeros((x.n_levels, _n_lines(x) + x.widths.sum()))
    if x.n_levels:
        loops.add_rows_by_level(x, _n_lines(x), sums)
    return sums


@dataclass(frozen=True)
class Projection:
    """The factored Gram matrix. The lines are orthonormal, so only the rest needs solving for."""

    on_lines: np.ndarray  # [line, covariates' column]: those columns' own fit on the lines
    whitening: np.ndarray  # makes what the lines leave of those columns orthonormal
    absorbed: AbsorbedSystem | None  # of the lines, the whitened columns and the levels

    @classmethod
    def of(cls, gram: ByRegressor, level_sizes: np.ndarray) -> Projection:
        """`level_sizes` counts the subjects at each absorbed level."""
        ridge = np.diag(_RIDGE * gram.covariates.diagonal() + 1e-12)
        square = gram.covariates - gram.lines.T @ gram.lines + ridge
        if len(square):
            square = dtrtri(np.linalg.cholesky(square.T).T)[0]
        if not len(level_sizes):
            return cls(gram.lines, square, None)
        lines, covariates = np.split(gram.levels, [len(gram.lines)], axis=1)
        by_level = np.hstack([lines, (covariates - lines @ gram.lines) @ square])
        identity = np.eye(by_level.shape[1]) * (1 + _RIDGE)
        return cls(gram.lines, square, AbsorbedSystem.of(identity, by_level, level_sizes))

    def coefficients(self, sums: ByRegressor) -> ByRegressor:
        """From the targets' products over the whole cohort."""
        lines, levels = sums.lines, sums.levels
        whitened = self.whitening.T @ (sums.covariates - self.on_lines.T @ lines)
        if self.absorbed:
            both, levels = self.absorbed.solve(np.vstack([lines, whitened]), levels)
            lines, whitened = np.split(both, [len(lines)])
        covariates = self.whitening @ whitened
        rows = buffers.aligned_zeros((len(lines) + len(covariates), lines.shape[1]))
        rows[: len(lines)], rows[len(lines) :] = lines - self.on_lines @ covariates, covariates
        return ByRegressor(rows[: len(lines)], rows[len(lines) :], levels)

    def mean_rows(self, x: Regressors) -> tuple[np.ndarray, np.ndarray]:
        """Of each subject's mean row: its lines' leverage, and its whitened covariates' columns.

        An absorbed level's leverage is added to the lines', as if the two were orthogonal.
        """
        n, (n_lines, size) = len(x.terms), self.on_lines.shape
        width = (size + 15) // 8 * 8  # whole vectors, with one to spare
        leverage, rows = np.zeros(n), buffers.empty(n, width)
        on_lines = buffers.zeros(n_lines, width)
        on_lines[:, :size] = self.on_lines
        loops.add_mean_rows(x, on_lines, np.zeros(n_lines + 8), leverage, rows)
        if self.absorbed:
            leverage += 1 / self.absorbed.sizes[x.level]
        return leverage, np.matmul(rows[:, :size], self.whitening, out=buffers.empty(n, size))


def _n_lines(x: Regressors) -> int:
    return 2 * (int(x.time.period[-1]) + 1)
