"""The compiled loops over a tile's readings. Their callers give them the arrays to fill."""

from typing import NamedTuple

import numpy as np

from xmed._compiled.jit import compiled_in_place, inlined
from xmed._stats.score.periods import TIME_TERMS, TimeTerms
from xmed._stats.score.ranks import VALUE_TERMS

PLAIN_TERMS = 6  # the time terms of the level and the shape
COURSE_TERMS = TIME_TERMS - 1
SHAPE_START = 1 + COURSE_TERMS
SCORES = SHAPE_START + (VALUE_TERMS - 1) * PLAIN_TERMS  # for a contrast: level, course, shape

# The first and third value terms in this mix are nearly the normal score, whose changes within a
# subject do not shrink towards the ends of the distribution as the centile's do.
NORMAL_MIX = 0.187
_MOST_USEFUL_VISITS = 10.0  # close readings repeat each other, so a subject's weight levels off


class Regressors(NamedTuple):
    """A tile's rows of the design matrix, which is never formed.

    A reading's row has the two *lines* of its period, and then the *covariates' columns*: for each
    t, time term t times the first `widths[t]` of its subject's `terms`. An absorbed factor adds an
    indicator for each of its levels.
    """

    slots: np.ndarray  # [reading]
    weights: np.ndarray  # [reading]
    bounds: np.ndarray  # [subject + 1]: where each subject's readings start
    time: TimeTerms
    terms: np.ndarray  # [subject, term]
    widths: np.ndarray
    level: np.ndarray  # [subject] of the absorbed factor; or empty
    n_levels: int


@inlined
def _add(total: np.ndarray, factor: float, terms: np.ndarray, size: int) -> None:
    for k in range(size):
        total[k] += factor * terms[k]


@compiled_in_place
def fill_course_terms(x: Regressors, correlation: float, mean: np.ndarray, out: np.ndarray) -> None:
    """[reading, course term]: time terms, centred in each subject as by a random intercept.

    `mean` is a workspace [course term].
    """
    for i in range(len(x.terms)):
        visits = x.bounds[i + 1] - x.bounds[i]
        shrinkage = visits * correlation / (1 + (visits - 1) * correlation)
        gain = visits / (1 + (visits - 1) / _MOST_USEFUL_VISITS)
        for k in range(COURSE_TERMS):
            mean[k] = 0.0
        for j in range(x.bounds[i], x.bounds[i + 1]):
            _add(mean, x.weights[j], x.time.cosines[x.slots[j], 1:], COURSE_TERMS)
        for j in range(x.bounds[i], x.bounds[i + 1]):
            for k in range(COURSE_TERMS):
                out[j, k] = gain * (x.time.cosines[x.slots[j], 1 + k] - shrinkage * mean[k])


@compiled_in_place
def add_products(
    x: Regressors, targets: np.ndarray, with_lines: np.ndarray, with_times: np.ndarray
) -> None:
    """Weighted sums of `targets` [reading, target].

    `with_lines` is [line, target], and `with_times` [time term, subject, target].
    """
    for i in range(len(x.terms)):
        for j in range(x.bounds[i], x.bounds[i + 1]):
            slot, weight, own = x.slots[j], x.weights[j], targets[j]
            for t in range(len(with_times)):
                _add(with_times[t, i], weight * x.time.cosines[slot, t], own, len(own))
            for side in range(2):
                line = with_lines[2 * x.time.period[slot] + side]
                _add(line, weight * x.time.line[slot, side], own, len(own))


@compiled_in_place
def add_lines_by_covariates(x: Regressors, sums: np.ndarray) -> None:
    """[line, covariates' column]: their weighted products."""
    for i in range(len(x.terms)):
        for j in range(x.bounds[i], x.bounds[i + 1]):
            slot, first = x.slots[j], 0
            for t, width in enumerate(x.widths):
                for side in range(2):
                    factor = x.weights[j] * x.time.line[slot, side] * x.time.cosines[slot, t]
                    _add(sums[2 * x.time.period[slot] + side, first:], factor, x.terms[i], width)
                first += width


@compiled_in_place
def add_rows_by_level(x: Regressors, n_lines: int, sums: np.ndarray) -> None:
    """[absorbed level, line and then covariates' column]: the weighted sums of the rows."""
    for i in range(len(x.terms)):
        own = sums[x.level[i]]
        for j in range(x.bounds[i], x.bounds[i + 1]):
            slot, first = x.slots[j], n_lines
            _add(own[2 * x.time.period[slot] :], x.weights[j], x.time.line[slot], 2)
            for t, width in enumerate(x.widths):
                _add(own[first:], x.weights[j] * x.time.cosines[slot, t], x.terms[i], width)
                first += width


@compiled_in_place
def subtract_fit(
    x: Regressors, on_lines: np.ndarray, on_times: np.ndarray, targets: np.ndarray
) -> None:
    """Turn `targets` [reading, target] into residuals.

    The coefficients are [line, target] and [time term, subject, target].
    """
    for i in range(len(x.terms)):
        for j in range(x.bounds[i], x.bounds[i + 1]):
            slot, own = x.slots[j], targets[j]
            for side in range(2):
                line = on_lines[2 * x.time.period[slot] + side]
                _add(own, -x.time.line[slot, side], line, len(own))
            for t in range(len(on_times)):
                _add(own, -x.time.cosines[slot, t], on_times[t, i], len(own))


@compiled_in_place
def add_scores(
    x: Regressors, plain: np.ndarray, course: np.ndarray, ranks: np.ndarray, scores: np.ndarray
) -> None:
    """[subject, contrast, score]: weighted sums of products with `ranks` [reading, value term].

    `plain` and `course` are [reading, contrast, time term].
    """
    for i in range(len(x.terms)):
        for j in range(x.bounds[i], x.bounds[i + 1]):
            weight, normal = x.weights[j], ranks[j, 0] + NORMAL_MIX * ranks[j, 2]
            for c in range(scores.shape[1]):
                own = scores[i, c]
                own[0] += weight * plain[j, c, 0] * ranks[j, 0]
                _add(own[1:], weight * normal, course[j, c], COURSE_TERMS)
                for m in range(1, VALUE_TERMS):
                    shape = own[SHAPE_START + (m - 1) * PLAIN_TERMS :]
                    _add(shape, weight * ranks[j, m], plain[j, c], PLAIN_TERMS)


@compiled_in_place
def add_over_time(x: Regressors, place: np.ndarray, numbers: np.ndarray, sums: np.ndarray) -> None:
    """[subject, overall and then each time of the curve]: weighted sums of `numbers` [reading].

    `place` is [slot], a fractional position among the curve's times; or empty, with no curve.
    """
    for i in range(len(x.terms)):
        for j in range(x.bounds[i], x.bounds[i + 1]):
            weighted = x.weights[j] * numbers[j]
            sums[i, 0] += weighted
            if len(place):
                below = int(place[x.slots[j]])
                share = place[x.slots[j]] - below
                sums[i, 1 + below] += (1 - share) * weighted
                if share:
                    sums[i, 2 + below] += share * weighted


@compiled_in_place
def add_mean_rows(
    x: Regressors,
    on_lines: np.ndarray,
    lines: np.ndarray,
    times: np.ndarray,
    leverage: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Each subject's mean row of the design matrix, in two parts.

    `leverage` [subject] gets the sum of squares of its lines. `rows` [subject, covariates' column]
    gets the rest, less its fit `on_lines`. `lines` [line] and `times` [time term] are workspaces,
    which start and end as zeros.
    """
    for i in range(len(x.terms)):
        for j in range(x.bounds[i], x.bounds[i + 1]):
            slot = x.slots[j]
            _add(lines[2 * x.time.period[slot] :], x.weights[j], x.time.line[slot], 2)
            _add(times, x.weights[j], x.time.cosines[slot], len(times))
        for j in range(x.bounds[i], x.bounds[i + 1]):
            first = 2 * x.time.period[x.slots[j]]
            for at in range(first, first + 2):
                leverage[i] += lines[at] ** 2
                _add(rows[i], -lines[at], on_lines[at], rows.shape[1])
                lines[at] = 0.0
        first = 0
        for t, width in enumerate(x.widths):
            _add(rows[i, first:], times[t], x.terms[i], width)
            first, times[t] = first + width, 0.0
