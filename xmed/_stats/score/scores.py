"""Subjects' scores, and their sums over independent subjects or clusters."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xmed._stats.score import loops, room
from xmed._stats.score.regression import Fit, Model, Tile

_MOST_LEVERAGE = 0.8


class Skew(NamedTuple):
    """Sums over subjects that show how far the scores' variance moves with their mean."""

    blind: np.ndarray  # [square or cube, score]: of the scores without labels
    surprise: np.ndarray  # [square or cube]: of the first contrast's surprise
    signed: np.ndarray  # [contrast, score]: the scores times the surprise


class ScoreRows(NamedTuple):
    """A row for each subject. A cluster's row is the sum of its subjects'."""

    scores: np.ndarray  # contrast by contrast
    effects: np.ndarray  # scores and then information, each overall and at the curve's times
    members: np.ndarray  # of each group
    leverage: np.ndarray  # see `_leverage`


class ScoreSums(NamedTuple):
    scores: np.ndarray
    covariance: np.ndarray
    fourth: np.ndarray  # the outer products of the squared scores
    effects: np.ndarray
    effect_covariance: np.ndarray
    information_powers: np.ndarray  # the sums of its squares and fourth powers
    holding: np.ndarray  # [group]: subjects or clusters that hold some of it
    cluster_sizes: np.ndarray  # their number, and the sums of their sizes and squared sizes


def subject_rows(
    tile: Tile, model: Model, fit: Fit, place: np.ndarray, n_places: int, few_clusters: bool
) -> tuple[ScoreRows, Skew, np.ndarray]:
    """The rows, their skew, and the subjects' chances of each group."""
    arrays, chance = model.arrays(tile)
    surprise, n = arrays.surprise, len(tile.group)
    scores, blind = room.zeros(*surprise.shape, loops.SCORES), room.zeros(n, loops.SCORES)
    effects, left = room.zeros(n, 2, 1 + n_places), np.empty(fit.lines.shape[1])
    fits = fit.own_fit(arrays.terms, arrays.widths), fit.lines
    loops.add_scores(arrays, model.tables, *fits, place, left, scores, blind, effects)
    # A steady difference must not pass for a course where the groups' visit times differ.
    level = scores[..., 0] + loops.NORMAL_MIX * scores[..., loops.SHAPE_START + loops.PLAIN_TERMS]
    scores[..., 1 : loops.SHAPE_START] -= level[..., None] * fit.course_on_level
    squares = room.times(blind, blind)
    skew = Skew(
        np.array([squares.sum(axis=0), np.einsum("ik,ik->k", squares, blind)]),
        surprise[:, 0] ** 2 @ np.column_stack([np.ones(n), surprise[:, 0]]),
        np.einsum("ic,ick->ck", surprise, scores),
    )
    members = np.eye(len(chance))[tile.group]
    leverage = _leverage(arrays, model, fit, few_clusters)
    return ScoreRows(scores.reshape(n, -1), effects.reshape(n, -1), members, leverage), skew, chance


def _leverage(arrays: loops.TileArrays, model: Model, fit: Fit, few_clusters: bool) -> np.ndarray:
    """Terms whose sums give a cluster's leverage, in the direction of its subjects' surprises.

    Subjects add their own leverage. Where clusters are few, each two in one also add the product
    of their whitened covariates and constants.
    """
    n, tables = len(arrays.terms), model.tables
    own, rows = np.zeros(n), room.zeros(n, len(fit.whitening))
    loops.add_mean_rows(arrays, tables, fit.on_lines, np.zeros(len(fit.lines)), own, rows)
    whitened = np.matmul(rows, fit.whitening, out=room.empty(*rows.shape))
    weight = arrays.surprise[:, 0] if arrays.surprise.shape[1] == 1 else np.ones(n)
    if not few_clusters:
        own += np.einsum("ik,ik->i", whitened, whitened)
        return np.column_stack([weight**2, weight**2 * own])
    first_slots = np.unique(tables.period, return_index=True)[1]
    constant = 1 / (tables.line[first_slots, 0] ** -2).sum()  # one over the number of subjects
    shared = weight[:, None] * np.column_stack([np.full(n, np.sqrt(constant)), whitened])
    return np.column_stack([weight**2, weight**2 * (own - constant), shared])


def summed(rows: ScoreRows) -> ScoreSums:
    """Residuals are smaller than errors, so each row is inflated for its leverage."""
    weight, alone, shared = rows.leverage[:, 0], rows.leverage[:, 1], rows.leverage[:, 2:]
    leverage = (alone + np.einsum("ik,ik->i", shared, shared)) / weight.clip(min=1e-300)
    inflation = (1 - leverage.clip(0, _MOST_LEVERAGE))[:, None] ** -0.5
    scores, effects = room.times(rows.scores, inflation), room.times(rows.effects, inflation)
    squares, sizes = room.times(scores, scores), rows.members.sum(axis=1)
    information_squares = rows.effects[:, effects.shape[1] // 2 :] ** 2
    return ScoreSums(
        rows.scores.sum(axis=0),
        scores.T @ scores,
        squares.T @ squares,
        rows.effects.sum(axis=0),
        effects.T @ effects,
        np.array([information_squares.sum(axis=0), (information_squares**2).sum(axis=0)]),
        np.count_nonzero(rows.members, axis=0),
        np.array([len(sizes), sizes.sum(), sizes @ sizes]),
    )
