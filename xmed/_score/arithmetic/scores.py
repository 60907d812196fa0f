"""Subjects' scores, and their sums over independent subjects or clusters.

A subject's score is its label residual times the sum, over its readings, of a time term times what
the regression leaves of a value term. With no difference each has mean zero, so their total U is
near normal, with the sum of the units' squares, enlarged for leverage, as its covariance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xmed._core import buffers
from xmed._score.arithmetic import loops
from xmed._score.arithmetic.descriptives import CurveTimes
from xmed._score.arithmetic.design import Tile, workspace
from xmed._score.arithmetic.loops import Fit
from xmed._score.arithmetic.ranks import VALUE_TERMS

_MOST_LEVERAGE = 0.8
_ROWS_IN_BATCH = 48  # which stay in the first cache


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
    effects: np.ndarray  # [row, score or information, overall and then each time of the curve]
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


class Units(NamedTuple):
    """What no outcome changes of some independent subjects or clusters."""

    inflation: np.ndarray  # [row]: residuals are smaller than errors, the more so with leverage
    holding: np.ndarray  # [group]
    squared_sizes: float

    @classmethod
    def of(cls, members: np.ndarray, leverage: np.ndarray) -> Units:
        """From the fields of `ScoreRows`."""
        weight, own, shared = leverage[:, 0], leverage[:, 1], leverage[:, 2:]
        if shared.size:
            own = own + np.einsum("ik,ik->i", shared, shared)
        leverage = np.minimum(np.maximum(own / np.maximum(weight, 1e-300), 0), _MOST_LEVERAGE)
        sizes = members @ np.ones(members.shape[1])
        holding = np.array([np.count_nonzero(column > 0) for column in members.T])
        return cls(1 / np.sqrt(1 - leverage), holding, sizes @ sizes)


def score_arrays(tile: Tile, n_places: int) -> loops.ScoreArrays:
    """`n_places` is the number of the curve's times."""
    labels, lanes = tile.label_residual, buffers.zeros(3, loops.SCORE_LANES)
    return loops.ScoreArrays(
        buffers.empty((labels.size - 1) * loops.SCORES + loops.SCORE_LANES),
        buffers.zeros(len(labels), 2, 1 + n_places),
        lanes[:2],
        lanes[2],
        buffers.empty(len(tile.x.slots), VALUE_TERMS),
        workspace(tile.x),
    )


def subject_scores(
    tile: Tile, cells: np.ndarray, value_terms: np.ndarray, fit: Fit, curve: CurveTimes | None
) -> tuple[np.ndarray, np.ndarray, Skew]:
    """The `scores` and `effects` of `ScoreRows`. `value_terms` is [cell, value term]."""
    place, n_places = (curve.place, len(curve.times)) if curve else (np.empty(0), 0)
    labels, out = tile.label_residual, score_arrays(tile, n_places)
    loops.add_scores(tile.x, labels, cells, value_terms, fit, place, out)
    scores = out.scores[: labels.size * loops.SCORES].reshape(*labels.shape, -1)
    first = labels[:, 0]
    times_label = np.array([label @ scores[:, c] for c, label in enumerate(labels.T)])
    squares, cubes = out.skew[:, : loops.SCORES]
    skew = Skew(squares, cubes, first @ first, (first * first) @ first, times_label)
    return scores.reshape(len(labels), -1), out.effects, skew


class RowMoments(NamedTuple):
    """What `loops.add_moments` fills, for each of some outcomes."""

    size: int  # the columns, before their padding
    powers: np.ndarray
    cross: np.ndarray
    batch: np.ndarray

    @classmethod
    def zeros(cls, size: int, n_outcomes: int) -> RowMoments:
        padded = -(-size // 8) * 8
        sums = np.zeros((n_outcomes, 3, padded)), np.zeros((n_outcomes, 2, padded, padded))
        return cls(size, *sums, buffers.aligned_zeros((2, _ROWS_IN_BATCH, padded)))

    @classmethod
    def of(cls, rows: np.ndarray, factors: np.ndarray) -> RowMoments:
        own = cls.zeros(rows.shape[1], 1)
        loops.add_moments(
            np.ascontiguousarray(rows), factors, own.powers[0], own.cross[0], own.batch
        )
        return own


def summed(scores: np.ndarray, effects: np.ndarray, units: Units) -> ScoreSums:
    """From those fields of `ScoreRows`."""
    rows = scores, effects.reshape(len(effects), -1)
    of_scores, of_effects = (RowMoments.of(each, units.inflation) for each in rows)
    return sums_of(of_scores, of_effects, 0, units)


def sums_of(scores: RowMoments, effects: RowMoments, outcome: int, units: Units) -> ScoreSums:
    covariance, fourth = scores.cross[outcome, :, : scores.size, : scores.size]
    powers = effects.powers[outcome, :, : effects.size]
    return ScoreSums(
        scores.powers[outcome, 0, : scores.size],
        covariance,
        fourth,
        powers[0].reshape(2, -1),
        effects.cross[outcome, 0, : effects.size, : effects.size],
        powers[1:, effects.size // 2 :],
        units.holding,
        len(units.inflation),
        units.squared_sizes,
    )
