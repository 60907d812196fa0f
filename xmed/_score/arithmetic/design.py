"""Who was seen when, as a regression: the part of the score test that no outcome enters.

A subject's *label residual* is 1 if it is in a group and else 0, less its propensity for that
group. Two groups give one *contrast* of this kind, and more groups one each.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri

from xmed._core import buffers
from xmed._score.arithmetic import loops
from xmed._score.arithmetic.loops import ByRegressor, Regressors
from xmed._score.arithmetic.periods import TimeTerms
from xmed._study.arithmetic.propensity import propensities
from xmed._study.arithmetic.terms import AbsorbedSystem, Terms


class TargetSums(NamedTuple):
    products: ByRegressor  # of the value terms and the label targets with the regressors
    with_label: np.ndarray  # [contrast, label target]: with their own contrast's label residual

    def fit(self, projection: Projection, correlation: float) -> loops.Fit:
        coefficients = projection.coefficients(self.products)
        products, fitted = (
            np.concatenate(each)[:, loops.LABELS_START :].reshape(-1, *self.with_label.shape)
            for each in (self.products, coefficients)
        )
        left = self.with_label - (products[..., :1] * fitted).sum(axis=0)
        slopes = left / np.maximum(left[:, :1], 1e-12)
        return loops.Fit(coefficients, correlation, slopes, left[:, 0].copy())


class SubjectColumns(NamedTuple):
    """What the model makes of some subjects, whenever they were seen."""

    group: np.ndarray  # [subject]
    weight: np.ndarray
    propensity: np.ndarray  # [group, subject]
    label_residual: np.ndarray  # [subject, contrast]
    columns: np.ndarray  # [subject, term]: the propensities, and then the covariates' terms
    widths: np.ndarray
    level: np.ndarray


class Tile(NamedTuple):
    """A few thousand subjects, whose readings follow one another."""

    x: loops.Regressors
    group: np.ndarray  # [subject]
    weight: np.ndarray
    propensity: np.ndarray  # [group, subject]
    label_residual: np.ndarray  # [subject, contrast]

    def target_sums(self, cells: np.ndarray, terms: np.ndarray, correlation: float) -> TargetSums:
        """Of the value `terms` at the readings' `cells`, and of the label targets."""
        x, labels = self.x, self.label_residual
        with_label = buffers.zeros(labels.shape[1], loops.LABEL_TARGETS)
        sums = TargetSums(no_sums(x, loops.LABELS_START + with_label.size), with_label)
        loops.add_products(x, labels, cells, terms, correlation, *sums, workspace(x))
        return sums


@dataclass(frozen=True)
class Model:
    """What the ranks and the labels are regressed on."""

    time: TimeTerms
    terms: Terms
    log_odds: np.ndarray  # the propensities' coefficients

    def subject_terms(self, subjects: np.ndarray) -> SubjectColumns:
        """`subjects` are records with a `group`, and `columns` of covariates."""
        group = subjects["group"].copy()
        covariates = subjects["covariates"].T
        terms, contrasts = self.terms.columns(covariates), len(self.log_odds)
        level = self.terms.levels(covariates)
        propensity = propensities(self.log_odds, terms, level)
        labels = (group == np.arange(contrasts)[:, None]) - propensity[:contrasts]
        widths, columns = np.zeros(1, np.int64), np.empty((len(group), 0))
        if self.terms.size or len(level):
            # The propensities add up to a constant, so no origin or order of terms matters.
            widths = np.array(self.terms.widths) + len(propensity)
            columns = np.zeros((len(group), -(-widths[0] // 8) * 8))
            columns[:, : widths[0]] = np.concatenate([propensity, terms]).T
        return SubjectColumns(
            group, subjects["weight"].copy(), propensity, labels.T.copy(), columns, widths, level
        )

    def tile(
        self, slots: np.ndarray, weights: np.ndarray, bounds: np.ndarray, own: SubjectColumns
    ) -> Tile:
        """`slots` and `weights` are [reading], and each subject's weights add up to its own."""
        by_subject = own.columns, own.widths, own.level, self.terms.n_levels
        x = loops.Regressors(slots, weights, bounds, self.time, *by_subject)
        return Tile(x, own.group, own.weight, own.propensity, own.label_residual)


def leverage(tile: Tile, projection: Projection, few_clusters: bool) -> np.ndarray:
    """[subject, term], whose sums give a cluster's leverage in the direction of its labels.

    The terms are a weight, the subject's own leverage times that, and, where clusters are few,
    the whitened constant and covariates, whose products each two subjects in a cluster add.
    """
    own, whitened = projection.mean_rows(tile.x, tile.weight)
    n, contrasts = tile.label_residual.shape
    label, weight = tile.label_residual[:, 0] if contrasts == 1 else np.ones(n), tile.weight
    if not few_clusters:
        own += np.einsum("ik,ik->i", whitened, whitened)
        return np.array([label**2 * weight, label**2 * own]).T
    first_slots = np.unique(tile.x.time.period, return_index=True)[1]
    constant = 1 / (tile.x.time.line[first_slots, 0] ** -2).sum()  # one over the number of subjects
    shared = label[:, None] * np.column_stack([weight * np.sqrt(constant), whitened])
    return np.column_stack([label**2 * weight, label**2 * (own - constant * weight**2), shared])


# --- Weighted least squares on time and the covariates, from sums over tiles of subjects.
#
# Any number of targets, from any outcomes, can share one `Projection`.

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
        """`level_sizes` is the subjects' weight at each absorbed level."""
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

    def root(self) -> np.ndarray:
        """The triangle R for which R R' gives the coefficients, where no level is absorbed."""
        n_lines, size = self.on_lines.shape
        covariates = np.vstack([-self.on_lines @ self.whitening, self.whitening])
        return np.ascontiguousarray(np.hstack([np.eye(n_lines + size, n_lines), covariates]))

    def mean_rows(self, x: Regressors, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of each subject's weighted rows' sum: its lines' leverage, and its whitened covariates.

        An absorbed level's leverage is added to the lines', as if the two were orthogonal.
        """
        n, (n_lines, size) = len(x.terms), self.on_lines.shape
        width = (size + 15) // 8 * 8  # whole vectors, with one to spare
        leverage, rows = np.zeros(n), buffers.empty(n, width)
        on_lines = buffers.zeros(n_lines, width)
        on_lines[:, :size] = self.on_lines
        loops.add_mean_rows(x, on_lines, np.zeros(n_lines + 8), leverage, rows)
        if self.absorbed:
            leverage += weight**2 / self.absorbed.sizes[x.level]
        return leverage, np.matmul(rows[:, :size], self.whitening, out=buffers.empty(n, size))


def _n_lines(x: Regressors) -> int:
    return 2 * (int(x.time.period[-1]) + 1)
