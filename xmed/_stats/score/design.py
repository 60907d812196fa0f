"""Who was seen when, as a regression: the part of the score test that no outcome enters.

A subject's *label residual* is 1 if it is in a group and else 0, less its propensity for that
group. Two groups give one *contrast* of this kind, and more groups one each.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xmed._compiled import buffers
from xmed._stats.score import loops
from xmed._stats.score.periods import TimeTerms
from xmed._stats.score.propensity import propensities
from xmed._stats.score.regression import ByRegressor, Projection, products
from xmed._stats.terms import Terms


class LabelSums(NamedTuple):
    """Of some time terms times the label residuals."""

    products: ByRegressor  # with the regressors
    with_label: np.ndarray  # [contrast, term]: with their own contrast's label residual

    def left_by(self, fit: ByRegressor, plain: LabelSums) -> np.ndarray:
        """`with_label` among residuals, given these targets' `fit` and the plain terms' sums."""
        label = np.vstack(plain.products)[:, :: loops.PLAIN_TERMS]
        coefficients = np.vstack(fit).reshape(-1, *self.with_label.shape)
        return self.with_label - np.einsum("jc,jck->ck", label, coefficients)


class Tile(NamedTuple):
    """A few thousand subjects, whose readings follow one another."""

    x: loops.Regressors
    group: np.ndarray  # [subject]
    covariates: np.ndarray  # [covariate, subject]
    propensity: np.ndarray  # [group, subject]
    label_residual: np.ndarray  # [subject, contrast]

    def plain_terms(self) -> np.ndarray:
        """[reading, plain term]."""
        return self.x.time.cosines[:, : loops.PLAIN_TERMS].take(self.x.slots, axis=0)

    def course_terms(self, correlation: float) -> np.ndarray:
        """[reading, course term], for an outcome with this correlation within subjects."""
        terms = buffers.empty(len(self.x.slots), loops.COURSE_TERMS)
        loops.fill_course_terms(self.x, correlation, np.empty(loops.COURSE_TERMS), terms)
        return terms

    def labelled(self, terms: np.ndarray) -> np.ndarray:
        """[reading, contrast x term]: `terms` [reading, term] times each label residual."""
        labels = self.label_residual.repeat(np.diff(self.x.bounds), axis=0)
        out = buffers.empty(*labels.shape, terms.shape[1])
        return np.einsum("jc,jk->jck", labels, terms, out=out).reshape(len(terms), -1)

    def label_sums(self, terms: np.ndarray) -> LabelSums:
        squares = (self.label_residual**2).repeat(np.diff(self.x.bounds), axis=0)
        with_label = (squares.T * self.x.weights) @ terms
        return LabelSums(products(self.x, self.labelled(terms)), with_label)


@dataclass(frozen=True)
class Model:
    """What the ranks and the labels are regressed on."""

    time: TimeTerms
    terms: Terms
    log_odds: np.ndarray  # the propensities' coefficients

    def tile(self, slots: np.ndarray, weights: np.ndarray, subjects: np.ndarray) -> Tile:
        """`slots` and `weights` are [reading], and each subject's weights add up to 1.

        `subjects` are records with a `count` of readings, a `group`, and `columns` of covariates.
        """
        group = subjects["group"].copy()
        covariates = subjects["columns"].T[: len(self.terms.codings)]
        terms, contrasts = self.terms.columns(covariates), len(self.log_odds)
        level = self.terms.levels(covariates)
        propensity = propensities(self.log_odds, terms, level)
        label_residual = (group == np.arange(contrasts)[:, None]) - propensity[:contrasts]
        widths, columns = np.zeros(1, np.int64), np.empty((len(group), 0))
        if self.terms.size or len(level):
            # The propensities add up to a constant, so no origin or order of terms matters.
            widths = np.array(self.terms.widths) + len(propensity)
            columns = buffers.empty(len(group), widths[0])
            columns[:, : len(propensity)], columns[:, len(propensity) :] = propensity.T, terms.T
        bounds = np.append(0, subjects["count"].cumsum())
        x = loops.Regressors(
            slots, weights, bounds, self.time, columns, widths, level, self.terms.n_levels
        )
        return Tile(x, group, covariates, propensity, np.ascontiguousarray(label_residual.T))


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
        return np.column_stack([weight**2, weight**2 * own])
    first_slots = np.unique(tile.x.time.period, return_index=True)[1]
    constant = 1 / (tile.x.time.line[first_slots, 0] ** -2).sum()  # one over the number of subjects
    shared = weight[:, None] * np.column_stack([np.full(n, np.sqrt(constant)), whitened])
    return np.column_stack([weight**2, weight**2 * (own - constant), shared])
