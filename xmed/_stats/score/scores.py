"""Subjects' scores, and their sums over independent subjects or clusters."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xmed._compiled import buffers
from xmed._stats.score import loops
from xmed._stats.score.descriptives import CurveTimes
from xmed._stats.score.design import Tile
from xmed._stats.score.regression import ByRegressor, residuals

_MOST_LEVERAGE = 0.8


class Fit(NamedTuple):
    """The coefficients of one outcome's three regressions, and what goes with them."""

    ranks: ByRegressor  # of the value terms
    plain: ByRegressor  # of the label residuals times the plain terms
    course: ByRegressor  # and times the course terms
    correlation: float  # that the course terms are centred for
    course_on_level: np.ndarray  # [contrast, course term]: slopes among the labels' residuals


class Skew(NamedTuple):
    """Sums over subjects that show how far the scores' variance moves with their mean."""

    unlabelled_squares: np.ndarray  # [score]: of the scores as they would be without labels
    unlabelled_cubes: np.ndarray
    label_squares: float  # of the first contrast's label residual
    label_cubes: float
    times_label: np.ndarray  # [contrast, score]: the scores times the label residual


class ScoreRows(NamedTuple):
    """A row for each subject. A cluster's row is the sum of its subjects'."""

    scores: np.ndarray  # [row, contrast x score]
    effect_scores: np.ndarray  # [row, overall and then each time of the curve]
    information: np.ndarray  # likewise
    members: np.ndarray  # [row, group]
    leverage: np.ndarray  # see `design.leverage`


class ScoreSums(NamedTuple):
    scores: np.ndarray  # [contrast x score]
    covariance: np.ndarray
    fourth: np.ndarray  # the outer products of the squared scores
    effects: np.ndarray  # [scores or information, overall and then each time of the curve]
    effect_covariance: np.ndarray  # of those, flattened
    information_powers: np.ndarray  # the sums of its squares and fourth powers
    holding: np.ndarray  # [group]: subjects or clusters that hold some of it
    n_clusters: int  # or subjects
    squared_sizes: float  # of the clusters


def subject_scores(
    tile: Tile, ranks: np.ndarray, fit: Fit, leverage: np.ndarray, curve: CurveTimes | None
) -> tuple[ScoreRows, Skew]:
    """`ranks` is [reading, value term], and is overwritten."""
    x, labels = tile.x, tile.label_residual
    ranks = residuals(x, ranks, fit.ranks)
    plain, course = tile.plain_terms(), tile.course_terms(fit.correlation)
    unlabelled = _scores(x, plain, course, ranks)[:, 0]
    plain = residuals(x, tile.labelled(plain), fit.plain)
    scores = _scores(x, plain, residuals(x, tile.labelled(course), fit.course), ranks)
    # A steady difference must not pass for a course where the groups' visit times differ.
    level = scores[..., 0] + loops.NORMAL_MIX * scores[..., loops.SHAPE_START + loops.PLAIN_TERMS]
    scores[..., 1 : loops.SHAPE_START] -= level[..., None] * fit.course_on_level

    place, n_places = (curve.place, len(curve.times)) if curve else (np.empty(0), 0)
    effect_scores, information = buffers.zeros(2, len(labels), 1 + n_places)
    loops.add_over_time(x, place, plain[:, 0] * ranks[:, 0], effect_scores)
    loops.add_over_time(x, place, plain[:, 0] ** 2, information)
    squares, first = buffers.multiply(unlabelled, unlabelled), labels[:, 0]
    skew = Skew(
        np.einsum("ik->k", squares),
        np.einsum("ik,ik->k", squares, unlabelled),
        first @ first,
        first**2 @ first,
        np.einsum("ic,ick->ck", labels, scores),
    )
    scores, members = scores.reshape(len(labels), -1), np.eye(len(tile.propensity))[tile.group]
    return ScoreRows(scores, effect_scores, information, members, leverage), skew


def _scores(
    x: loops.Regressors, plain: np.ndarray, course: np.ndarray, ranks: np.ndarray
) -> np.ndarray:
    shape = len(ranks), plain.shape[1] // loops.PLAIN_TERMS, -1
    scores = buffers.zeros(len(x.terms), shape[1], loops.SCORES)
    loops.add_scores(x, plain.reshape(shape), course.reshape(shape), ranks, scores)
    return scores


def summed(rows: ScoreRows) -> ScoreSums:
    """Residuals are smaller than errors, so each row is inflated for its leverage."""
    weight, own, shared = rows.leverage[:, 0], rows.leverage[:, 1], rows.leverage[:, 2:]
    leverage = (own + np.einsum("ik,ik->i", shared, shared)) / weight.clip(min=1e-300)
    inflation = (1 - leverage.clip(0, _MOST_LEVERAGE))[:, None] ** -0.5
    effects = buffers.empty(len(weight), 2, rows.information.shape[1])
    np.stack([rows.effect_scores, rows.information], axis=1, out=effects)
    inflated = buffers.multiply(effects.reshape(len(weight), -1), inflation)
    scores, sizes = buffers.multiply(rows.scores, inflation), rows.members.sum(axis=1)
    squares = buffers.multiply(scores, scores)
    information = buffers.multiply(rows.information, rows.information)
    return ScoreSums(
        np.einsum("ik->k", rows.scores),
        scores.T @ scores,
        squares.T @ squares,
        np.einsum("ijk->jk", effects),
        inflated.T @ inflated,
        np.array([information.sum(axis=0), np.einsum("ik,ik->k", information, information)]),
        np.count_nonzero(rows.members, axis=0),
        len(sizes),
        sizes @ sizes,
    )
