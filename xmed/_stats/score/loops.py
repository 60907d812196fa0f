"""The passes over readings: for the regression's sums, and for subjects' scores and leverage.

A reading's *targets* are what is regressed: its value terms, and then for each contrast its
subject's surprise (membership less chance) times each plain and each centred time term.
"""

from typing import NamedTuple

import numpy as np

from xmed._compiled.jit import compiled_in_place, inlined
from xmed._stats.score.ranks import TIME_TERMS, VALUE_TERMS, Tables

PLAIN_TERMS = 6
COURSE_TERMS = TIME_TERMS - 1
CONTRAST_TARGETS = PLAIN_TERMS + COURSE_TERMS
SHAPE_START = 1 + COURSE_TERMS
SCORES = SHAPE_START + (VALUE_TERMS - 1) * PLAIN_TERMS  # for a contrast: level, course, shape

# The first and third value terms in this mix are nearly the normal score, whose changes within a
# subject do not shrink towards the ends of the distribution as the centile's do.
NORMAL_MIX = 0.187
_MOST_USEFUL_VISITS = 10.0  # close readings repeat each other, so a subject's weight levels off


class TileArrays(NamedTuple):
    """A tile of subjects as the loops take it."""

    bins: np.ndarray
    bounds: np.ndarray
    surprise: np.ndarray  # [subject, contrast]
    terms: np.ndarray  # [subject, term]
    widths: np.ndarray  # for each time term, the leading terms that it multiplies
    correlation: float
    centre: np.ndarray  # room for a subject's shift of its course terms
    times: np.ndarray  # room for a reading's plain and centred time terms


@inlined
def _begin_subject(arrays: TileArrays, psi: np.ndarray, i: int) -> float:
    """Fill in what is taken from a subject's course terms, and give their multiplier."""
    visits = arrays.bounds[i + 1] - arrays.bounds[i]
    pull = arrays.correlation / (1 + (visits - 1) * arrays.correlation)
    for k in range(COURSE_TERMS):
        arrays.centre[k] = 0.0
    for j in range(arrays.bounds[i], arrays.bounds[i + 1]):
        own = psi[arrays.bins[j]["slot"]]
        for k in range(COURSE_TERMS):
            arrays.centre[k] += pull * own[1 + k]
    return visits / (1 + (visits - 1) / _MOST_USEFUL_VISITS)


@inlined
def _fill_targets(
    arrays: TileArrays, tables: Tables, i: int, j: int, gain: float, targets: np.ndarray
) -> None:
    times, psi = arrays.times, tables.psi[arrays.bins[j]["slot"]]
    for k in range(PLAIN_TERMS):
        times[k] = psi[k]
    for k in range(COURSE_TERMS):
        times[PLAIN_TERMS + k] = gain * (psi[1 + k] - arrays.centre[k])
    phi = tables.phi[arrays.bins[j]["cell"]]
    for m in range(VALUE_TERMS):
        targets[m] = phi[m]
    for contrast in range(arrays.surprise.shape[1]):
        own = targets[VALUE_TERMS + contrast * CONTRAST_TARGETS :]
        _set(own, arrays.surprise[i, contrast], times, CONTRAST_TARGETS)


@inlined
def _set(out: np.ndarray, factor: float, terms: np.ndarray, size: int) -> None:
    for k in range(size):
        out[k] = factor * terms[k]


@inlined
def _add(total: np.ndarray, factor: float, terms: np.ndarray, size: int) -> None:
    for k in range(size):
        total[k] += factor * terms[k]


@compiled_in_place
def add_regression_sums(
    arrays: TileArrays,
    tables: Tables,
    row: np.ndarray,
    lines: np.ndarray,
    with_targets: np.ndarray,
    with_times: np.ndarray,
) -> None:
    """To `lines`, the periods' lines times the targets and then the covariates' columns.

    To the others, each subject's means of a time term times each target, and times each time term.
    """
    times, widths, n_targets = arrays.times, arrays.widths, with_targets.shape[2]
    for i in range(len(arrays.terms)):
        gain = _begin_subject(arrays, tables.psi, i)
        weight = 1 / (arrays.bounds[i + 1] - arrays.bounds[i])
        for j in range(arrays.bounds[i], arrays.bounds[i + 1]):
            _fill_targets(arrays, tables, i, j, gain, row)
            first, slot = n_targets, arrays.bins[j]["slot"]
            for t in range(len(widths)):
                _add(with_targets[i, t], weight * times[t], row, n_targets)
                _add(with_times[i, t], weight * times[t], times, len(widths))
                _set(row[first:], times[t], arrays.terms[i], widths[t])
                first += widths[t]
            for side in range(2):
                own = lines[2 * tables.period[slot] + side]
                _add(own, weight * tables.line[slot, side], row, len(row))


@inlined
def _add_scores(scores: np.ndarray, times: np.ndarray, values: np.ndarray, weight: float) -> None:
    scores[0] += weight * times[0] * values[0]
    normal = values[0] + NORMAL_MIX * values[2]
    _add(scores[1:], weight * normal, times[PLAIN_TERMS:], COURSE_TERMS)
    for m in range(VALUE_TERMS - 1):
        _add(scores[SHAPE_START + m * PLAIN_TERMS :], weight * values[1 + m], times, PLAIN_TERMS)


@compiled_in_place
def add_scores(
    arrays: TileArrays,
    tables: Tables,
    own_fit: np.ndarray,
    line_fit: np.ndarray,
    place: np.ndarray,
    left: np.ndarray,
    scores: np.ndarray,
    blind: np.ndarray,
    effects: np.ndarray,
) -> None:
    """Each subject's scores, the same without the labels, and its sums for the effects.

    `own_fit` is [time term, subject, target], what the covariates explain, and `left` is room for
    residuals. `effects` is [subject, score or information, overall and then each time of the
    curve], and `place` gives each slot's position among those times.
    """
    times, n_places = arrays.times, effects.shape[2] - 1
    for i in range(len(arrays.terms)):
        gain = _begin_subject(arrays, tables.psi, i)
        weight = 1 / (arrays.bounds[i + 1] - arrays.bounds[i])
        for j in range(arrays.bounds[i], arrays.bounds[i + 1]):
            _fill_targets(arrays, tables, i, j, gain, left)
            slot = arrays.bins[j]["slot"]
            for side in range(2):
                own = line_fit[2 * tables.period[slot] + side]
                _add(left, -tables.line[slot, side], own, len(left))
            for t in range(len(own_fit)):
                _add(left, -times[t], own_fit[t, i], len(left))
            _add_scores(blind[i], times, left, weight)
            for c in range(scores.shape[1]):
                _add_scores(scores[i, c], left[VALUE_TERMS + c * CONTRAST_TARGETS :], left, weight)
            for side in range(2):
                product = weight * left[VALUE_TERMS] * left[side * VALUE_TERMS]
                effects[i, side, 0] += product
                if n_places:
                    below = int(place[slot])
                    share = place[slot] - below
                    effects[i, side, 1 + below] += (1 - share) * product
                    if share:
                        effects[i, side, 2 + below] += share * product


@compiled_in_place
def add_mean_rows(
    arrays: TileArrays,
    tables: Tables,
    on_lines: np.ndarray,
    lines: np.ndarray,
    leverage: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Of each subject's mean row of the regression: the leverage of its lines, and its covariates'
    columns less `on_lines`, their fit on the lines. `lines` is room, and starts as zeros."""
    times, widths = arrays.times, arrays.widths
    for i in range(len(arrays.terms)):
        weight = 1 / (arrays.bounds[i + 1] - arrays.bounds[i])
        for t in range(len(widths)):
            times[t] = 0.0
        for j in range(arrays.bounds[i], arrays.bounds[i + 1]):
            slot = arrays.bins[j]["slot"]
            _add(lines[2 * tables.period[slot] :], weight, tables.line[slot], 2)
            _add(times, weight, tables.psi[slot], len(widths))
        for j in range(arrays.bounds[i], arrays.bounds[i + 1]):
            first = 2 * tables.period[arrays.bins[j]["slot"]]
            for at in range(first, first + 2):
                leverage[i] += lines[at] ** 2
                _add(rows[i], -lines[at], on_lines[at], rows.shape[1])
                lines[at] = 0.0
        first = 0
        for t in range(len(widths)):
            _add(rows[i, first:], times[t], arrays.terms[i], widths[t])
            first += widths[t]
