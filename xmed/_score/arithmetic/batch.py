"""Rank, regress and score many outcomes on one design, in one compiled call.

These are the loops of a single test. Taken one by one, they leave threads waiting for the
interpreter for as long as they compute.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xmed._core import buffers
from xmed._core.compiled import compiled_in_place, subroutine
from xmed._core.sorting import sort_into, sorting_arrays
from xmed._score.arithmetic import loops
from xmed._score.arithmetic.design import Projection, Tile, no_sums, workspace
from xmed._score.arithmetic.loops import LABEL_TARGETS, LABELS_START, SCORES, ByRegressor, Fit
from xmed._score.arithmetic.ranks import (
    MOST_CUTS,
    VALUE_TERMS,
    cut_into_cells,
    fill_terms,
    within_correlation,
)
from xmed._score.arithmetic.scores import (
    RowMoments,
    ScoreSums,
    Skew,
    Units,
    score_arrays,
    sums_of,
)


class Ranks(NamedTuple):
    """Which readings are ranked together, and the arrays in which one outcome's are."""

    rows: np.ndarray
    bounds: np.ndarray  # of the periods, among the rows
    weights: np.ndarray
    visits: np.ndarray
    sorting: tuple[np.ndarray, ...]
    cuts: np.ndarray
    edges: np.ndarray  # [cuts or cells, period + 1]: where each period's begin
    cells: np.ndarray
    mass: np.ndarray
    polynomials: np.ndarray
    terms: np.ndarray

    @classmethod
    def of(
        cls, rows: np.ndarray, bounds: np.ndarray, weights: np.ndarray, visits: np.ndarray
    ) -> Ranks:
        n_cuts, sorting = min(len(rows), MOST_CUTS), sorting_arrays(len(rows), bounds)
        size, edges = 2 * n_cuts + len(bounds) - 1, np.zeros((2, len(bounds)), np.int64)
        cells = np.empty(n_cuts + 1), edges, np.empty(len(rows), np.uint16), buffers.empty(size)
        terms = buffers.empty(VALUE_TERMS + 2, size), buffers.empty(size, VALUE_TERMS)
        return cls(rows, bounds, weights, visits, sorting, *cells, *terms)


class _Regression(NamedTuple):
    root: np.ndarray  # see `Projection.root`
    stages: np.ndarray  # [products, whitened or coefficients; regressor; target]
    products: ByRegressor  # which are parts of those
    coefficients: ByRegressor
    with_label: np.ndarray
    by_time: np.ndarray


class _Found(NamedTuple):
    """The first axis of each is the outcome."""

    slopes: np.ndarray
    information: np.ndarray
    skew: np.ndarray
    times_label: np.ndarray
    of_scores: RowMoments
    of_effects: RowMoments


def score_batch(
    values: np.ndarray, ranks: Ranks, tile: Tile, projection: Projection, units: Units
) -> tuple[np.ndarray, list[ScoreSums], list[Skew], np.ndarray]:
    """For each row of `values`: its ranks' slopes on time, its sums, skew and information.

    The tile has all the subjects, who are independent, and no level is absorbed.
    """
    x, labels, n = tile.x, tile.label_residual, len(values)
    contrasts, root = labels.shape[1], projection.root()
    none = no_sums(x, LABELS_START + contrasts * LABEL_TARGETS)
    stages, n_lines = buffers.zeros(3, len(root), none.lines.shape[1]), len(none.lines)
    parts = (ByRegressor(each[:n_lines], each[n_lines:], none.levels) for each in stages[::2])
    work = buffers.empty(contrasts, LABEL_TARGETS), workspace(x)
    found = _Found(
        np.empty((n, n_lines // 2)),
        np.empty((n, contrasts)),
        np.empty((n, 2, loops.SCORE_LANES)),
        np.zeros((n, contrasts, SCORES)),
        RowMoments.zeros(contrasts * SCORES, n),
        RowMoments.zeros(2, n),
    )
    out = score_arrays(tile, 0)
    rows = out.scores[: labels.size * SCORES].reshape(len(labels), -1), out.effects.reshape(-1, 2)
    regression = _Regression(root, stages, next(parts), next(parts), *work)
    _score_each(values, ranks, x, labels, regression, out, *rows, units.inflation, found)
    powers = (labels[:, 0] ** 2).sum(), (labels[:, 0] ** 3).sum()
    sums = [sums_of(found.of_scores, found.of_effects, at, units) for at in range(n)]
    by_outcome = zip(found.skew[..., :SCORES], found.times_label, strict=True)
    skews = [Skew(own[0], own[1], *powers, times_label) for own, times_label in by_outcome]
    return found.slopes, sums, skews, found.information


@compiled_in_place
def _score_each(
    values: np.ndarray,
    ranks: Ranks,
    x: loops.Regressors,
    labels: np.ndarray,
    own: _Regression,
    out: loops.ScoreArrays,
    scores: np.ndarray,
    effects: np.ndarray,
    inflation: np.ndarray,
    found: _Found,
) -> None:
    """`scores` and `effects` are those of `out`, with a row for each subject."""
    cells, terms, (starts, edges) = ranks.cells, ranks.terms, (ranks.edges[0], ranks.edges[1])
    ordered, order, waiting, copies, buckets = ranks.sorting
    bounds, most = ranks.bounds, MOST_CUTS // (len(ranks.bounds) - 1)
    for at in range(len(values)):
        sort_into(values[at], ranks.rows, bounds, ordered, order, waiting, copies, buckets)
        cut_into_cells(
            ordered, order, bounds, ranks.weights, most, ranks.cuts, starts, cells, ranks.mass
        )
        for period in range(len(edges)):
            edges[period] = 2 * starts[period] + period
        fill_terms(ranks.mass, edges, ranks.polynomials, terms)
        correlation = within_correlation(terms, cells, ranks.visits)

        for cleared in (own.stages[0], own.stages[1], own.stages[2], own.with_label, out.skew):
            _clear(cleared)
        loops.add_products(
            x, labels, cells, terms, correlation, own.products, own.with_label, own.by_time
        )
        for period in range(found.slopes.shape[1]):
            found.slopes[at, period] = own.products.lines[2 * period + 1, 0]
        _solve(own, found.information[at])
        fit = Fit(own.coefficients, correlation, own.with_label, found.information[at])
        loops.add_scores(x, labels, cells, terms, fit, ranks.cuts[:0], out)

        for lane in range(loops.SCORE_LANES):
            found.skew[at, 0, lane], found.skew[at, 1, lane] = out.skew[0, lane], out.skew[1, lane]
        for c in range(labels.shape[1]):
            sums = found.times_label[at, c]
            for i in range(len(labels)):
                label, row = labels[i, c], scores[i, c * SCORES :]
                for k in range(SCORES):
                    sums[k] += label * row[k]
        for rows, each in ((scores, found.of_scores), (effects, found.of_effects)):
            loops.add_moments(rows, inflation, each.powers[at], each.cross[at], each.batch)


@subroutine
def _clear(array: np.ndarray) -> None:
    for row in range(array.shape[0]):
        for column in range(array.shape[1]):
            array[row, column] = 0.0


@subroutine
def _solve(own: _Regression, information: np.ndarray) -> None:
    """As `TargetSums.fit`. The slopes on the first label target replace `with_label`."""
    size = len(own.root)
    for stage in range(2):
        for a in range(size):
            for b in range(a, size):
                source, target = (b, a) if stage else (a, b)
                given, made, factor = (
                    own.stages[stage, source],
                    own.stages[stage + 1, target],
                    own.root[a, b],
                )
                for k in range(len(made)):
                    made[k] += factor * given[k]
    for c in range(len(information)):
        left, first = own.with_label[c], LABELS_START + c * LABEL_TARGETS
        for a in range(size):
            for k in range(LABEL_TARGETS):
                left[k] -= own.stages[0, a, first] * own.stages[2, a, first + k]
        information[c] = left[0]
        for k in range(LABEL_TARGETS):
            left[k] /= max(information[c], 1e-12)
