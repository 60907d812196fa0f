"""Who was seen when, as a regression: the part of the score test that no outcome enters.

A subject's *label residual* is 1 if it is in a group and else 0, less its propensity for that
group. Two groups give one *contrast* of this kind, and more groups one each.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xmed._core import buffers
from xmed._score.arithmetic import loops
from xmed._score.arithmetic.loops import ByRegressor
from xmed._score.arithmetic.periods import TimeTerms
from xmed._score.arithmetic.regression import Projection, no_sums, workspace
from xmed._study.arithmetic.propensity import propensities
from xmed._study.arithmetic.terms import Terms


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
    covariates: np.ndarray  # [covariate, subject]
    propensity: np.ndarray  # [group, subject]
    label_residual: np.ndarray  # [subject, contrast]
    columns: np.ndarray  # [subject, term]: the propensities, and then the covariates' terms
    widths: np.ndarray
    level: np.ndarray


class Tile(NamedTuple):
    """A few thousand subjects, whose readings follow one another."""

    x: loops.Regressors
    group: np.ndarray  # [subject]
    covariates: np.ndarray  # [covariate, subject]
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
        covariates = subjects["columns"].T[: len(self.terms.codings)]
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
            group, covariates, propensity, labels.T.copy(), columns, widths, level
        )

    def tile(
        self, slots: np.ndarray, weights: np.ndarray, bounds: np.ndarray, own: SubjectColumns
    ) -> Tile:
        """`slots` and `weights` are [reading], and each subject's weights add up to 1."""
        by_subject = own.columns, own.widths, own.level, self.terms.n_levels
        x = loops.Regressors(slots, weights, bounds, self.time, *by_subject)
        return Tile(x, own.group, own.covariates, own.propensity, own.label_residual)


def leverage(tile: Tile, projection: Projection, few_clusters: bool) -> np.ndarray:
    """[subject, term], whose sums give a cluster's leverage in the direction of its labels.

    The terms are a weight, the subject's own leverage times that, and, where clusters are few,
    the whitened constant and covariates, whose products each two subjects in a cluster add.
    """
    own, whitened = projection.mean_rows(tile.x)
    n, contrasts = tile.label_residual.shape
    weight = tile.label_residual[:, 0] if contrasts == 1 else np.ones(n)
    if not few_clusters:
        own += np.einsum("ik,ik->i", whitened, whitened)
        return np.array([weight**2, weight**2 * own]).T
    first_slots = np.unique(tile.x.time.period, return_index=True)[1]
    constant = 1 / (tile.x.time.line[first_slots, 0] ** -2).sum()  # one over the number of subjects
    shared = weight[:, None] * np.column_stack([np.full(n, np.sqrt(constant)), whitened])
    return np.column_stack([weight**2, weight**2 * (own - constant), shared])
