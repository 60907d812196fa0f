"""The compiled loops over a tile's readings. Their callers give them the arrays to fill.

The *targets* of the regression go through them as vectors: a reading's four value terms, and for
each contrast its label residual times its sixteen plain and course terms.
"""

from typing import Any, NamedTuple

import numpy as np

from xmed._core.compiled import compiled_in_place, inlined, short_loops, subroutine
from xmed._core.vectors import (
    first_lane,
    item,
    lane_picker,
    load_eight,
    load_four,
    load_like,
    load_sixteen,
    prefetch,
    store,
)
from xmed._score.arithmetic.periods import COURSE_TERMS, PLAIN_TERMS, TimeTerms
from xmed._score.arithmetic.ranks import VALUE_TERMS

LABEL_TARGETS = PLAIN_TERMS + COURSE_TERMS
LABELS_START = 8  # after the value terms, and padding to the end of a cache line
SHAPE_START = 1 + COURSE_TERMS
SCORES = SHAPE_START + (VALUE_TERMS - 1) * PLAIN_TERMS  # for a contrast: level, course, shape
SCORE_LANES = 32  # padded to fill vectors

# The first and third value terms in this mix are nearly the normal score, whose changes within a
# subject do not shrink towards the ends of the distribution as the centile's do.
NORMAL_MIX = 0.187
_MOST_USEFUL_VISITS = 10.0  # close readings repeat each other, so a subject's weight levels off
_AHEAD = 8  # readings, whose rows of the tables are asked for early

Vector = Any  # see `_core.vectors`
_IS_COURSE = np.repeat([0.0, 1.0], [PLAIN_TERMS, COURSE_TERMS])
# Each has padding after it, whose results nothing reads.
_plain_lanes = lane_picker(range(8))
_course_lanes = lane_picker([*range(PLAIN_TERMS, LABEL_TARGETS), *range(PLAIN_TERMS)])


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
    terms: np.ndarray  # [subject, term], padded to a multiple of eight
    widths: np.ndarray
    level: np.ndarray  # [subject] of the absorbed factor; or empty
    n_levels: int


class ByRegressor(NamedTuple):
    """A number for each regressor and target: their weighted product, or a coefficient."""

    lines: np.ndarray  # [line, target]
    covariates: np.ndarray  # [covariates' column, target]
    levels: np.ndarray  # [absorbed level, target]


class Fit(NamedTuple):
    """The coefficients of one outcome's regressions, and what goes with them."""

    coefficients: ByRegressor  # of the value terms, and then of each contrast's label targets
    correlation: float  # that the course terms are centred for
    course_on_level: np.ndarray  # [contrast, label target]: slopes on the first, among residuals
    information: np.ndarray  # [contrast]: the weighted sum of squares of the label's residual


# In the steps below, `at` is the first column of a vector of targets in a `ByRegressor`, and
# `by_time` is a workspace [time term, lane] for one subject.


@inlined
def _add_at(array: np.ndarray, row: int, column: int, vector: Vector) -> None:
    place = row * array.shape[1] + column
    store(array, place, load_like(vector, array, place) + vector)


@inlined
def _at(array: np.ndarray, row: int, column: int, like: Vector) -> Vector:
    return load_like(like, array, row * array.shape[1] + column)


@inlined
def _readings(x: Regressors, i: int) -> range:
    return range(item(x.bounds, i), item(x.bounds, i + 1))


@inlined
def _look_ahead(x: Regressors, j: int) -> int:
    """Readings visit the tables in no order, so fetch a later one's rows. Gives that reading."""
    later = min(j + _AHEAD, len(x.slots) - 1)
    slot = item(x.slots, later)
    prefetch(x.time.line, 2 * slot)
    prefetch(x.time.cosines, slot * LABEL_TARGETS)
    prefetch(x.time.cosines, slot * LABEL_TARGETS + 8)
    return later


@inlined
def _add_reading(
    x: Regressors, j: int, targets: Vector, sums: ByRegressor, at: int, by_time: np.ndarray
) -> None:
    short_loops()
    slot, weighted = item(x.slots, j), targets * item(x.weights, j)
    line = 2 * item(x.time.period, slot)
    _add_at(sums.lines, line, at, weighted * item(x.time.line, 2 * slot))
    _add_at(sums.lines, line + 1, at, weighted * item(x.time.line, 2 * slot + 1))
    for t in range(len(by_time)):
        _add_at(by_time, t, 0, weighted * item(x.time.cosines, slot * LABEL_TARGETS + t))


@inlined
def _add_subject(
    x: Regressors, i: int, zero: Vector, sums: ByRegressor, at: int, by_time: np.ndarray
) -> Vector:
    """Finish the subject's products, and leave `by_time` as zeros. Gives its targets' mean."""
    short_loops()
    mean, row = _at(by_time, 0, 0, zero), 0
    if x.n_levels:
        _add_at(sums.levels, item(x.level, i), at, mean)
    for t in range(len(by_time)):
        own = _at(by_time, t, 0, zero)
        for k in range(item(x.widths, t)):
            _add_at(sums.covariates, row, at, own * item(x.terms, i * x.terms.shape[1] + k))
            row += 1
        store(by_time, t * by_time.shape[1], zero)
    return mean


@inlined
def _fit_subject(
    x: Regressors, i: int, zero: Vector, fit: ByRegressor, at: int, by_time: np.ndarray
) -> None:
    """Fill `by_time` with the multiple of each time term that the subject's covariates explain."""
    short_loops()
    row, total = 0, _at(fit.levels, item(x.level, i), at, zero) if x.n_levels else zero
    for t in range(len(by_time)):
        for k in range(item(x.widths, t)):
            total += _at(fit.covariates, row, at, zero) * item(x.terms, i * x.terms.shape[1] + k)
            row += 1
        store(by_time, t * by_time.shape[1], total)
        total = zero


@inlined
def _residual(
    x: Regressors, j: int, targets: Vector, fit: ByRegressor, at: int, by_time: np.ndarray
) -> Vector:
    short_loops()
    slot = item(x.slots, j)
    line = 2 * item(x.time.period, slot)
    fitted = _at(fit.lines, line, at, targets) * item(x.time.line, 2 * slot)
    fitted += _at(fit.lines, line + 1, at, targets) * item(x.time.line, 2 * slot + 1)
    for t in range(len(by_time)):
        fitted += _at(by_time, t, 0, targets) * item(x.time.cosines, slot * LABEL_TARGETS + t)
    return targets - fitted


@inlined
def _cosines(x: Regressors, j: int) -> Vector:
    return load_sixteen(x.time.cosines, item(x.slots, j) * LABEL_TARGETS)


@inlined
def _centring(x: Regressors, i: int, correlation: float) -> tuple[Vector, Vector]:
    """A scale and an offset that centre a subject's course terms as a random intercept would."""
    short_loops()
    visits, is_course = item(x.bounds, i + 1) - item(x.bounds, i), load_sixteen(_IS_COURSE, 0)
    mean = is_course * 0.0
    for j in _readings(x, i):
        mean += _cosines(x, j) * (1 / visits)
    shrinkage = visits * correlation / (1 + (visits - 1) * correlation)
    gain = visits / (1 + (visits - 1) / _MOST_USEFUL_VISITS)
    return is_course * (gain - 1) + 1.0, is_course * mean * (gain * shrinkage)


@compiled_in_place
def add_gram(x: Regressors, t: int, first: int, sums: ByRegressor, by_time: np.ndarray) -> None:
    """The products with eight covariates' columns: time term `t` times the terms from `first`."""
    short_loops()
    for i in range(len(x.terms)):
        terms = load_eight(x.terms, i * x.terms.shape[1] + first)
        for j in _readings(x, i):
            _look_ahead(x, j)
            cosine = item(x.time.cosines, item(x.slots, j) * LABEL_TARGETS + t)
            _add_reading(x, j, terms * cosine, sums, 0, by_time)
        _add_subject(x, i, terms * 0.0, sums, 0, by_time)


@compiled_in_place
def add_products(
    x: Regressors,
    labels: np.ndarray,
    cells: np.ndarray,
    value_terms: np.ndarray,
    correlation: float,
    sums: ByRegressor,
    with_label: np.ndarray,
    by_time: np.ndarray,
) -> None:
    """Of the value terms [cell, term] at the readings' `cells`, and then of the label targets.

    `labels` is [subject, contrast], and `with_label` [contrast, label target].
    """
    short_loops()
    no_ranks, no_targets = load_four(_IS_COURSE, 0), load_sixteen(_IS_COURSE, 0) * 0.0
    for i in range(len(x.terms)):
        for j in _readings(x, i):
            prefetch(value_terms, item(cells, _look_ahead(x, j)) * VALUE_TERMS)
            ranks = load_four(value_terms, item(cells, j) * VALUE_TERMS)
            _add_reading(x, j, ranks, sums, 0, by_time)
        _add_subject(x, i, no_ranks, sums, 0, by_time)
        scale, offset = _centring(x, i, correlation)
        for c in range(labels.shape[1]):
            label, at = labels[i, c], LABELS_START + c * LABEL_TARGETS
            for j in _readings(x, i):
                _add_reading(x, j, (_cosines(x, j) * scale - offset) * label, sums, at, by_time)
            _add_at(with_label, c, 0, _add_subject(x, i, no_targets, sums, at, by_time) * label)


class ScoreArrays(NamedTuple):
    """What `add_scores` fills."""

    scores: np.ndarray  # [subject x contrast x score], flat, with padding after it
    effects: np.ndarray  # [subject, score or information, overall and then each time of the curve]
    skew: np.ndarray  # [square or cube, score lane]: sums of the scores without labels
    unlabelled: np.ndarray  # the rest are workspaces: [score lane]
    ranks: np.ndarray  # [reading of one subject, value term]
    by_time: np.ndarray


@inlined
def _with_reading(scores: tuple, targets: Vector, ranks: np.ndarray, at: int) -> tuple:
    """The level, the course and the three shapes. `ranks` has weighted residuals from `at` on."""
    first, third, plain = item(ranks, at), item(ranks, at + 2), _plain_lanes(targets)
    return (
        scores[0] + first_lane(plain) * first,
        scores[1] + targets * (first + NORMAL_MIX * third),
        scores[2] + plain * item(ranks, at + 1),
        scores[3] + plain * third,
        scores[4] + plain * item(ranks, at + 3),
    )


@inlined
def _store_scores(out: np.ndarray, at: int, scores: tuple, course: Vector) -> None:
    """In order, so that each vector covers the padding of the one before."""
    out[at] = scores[0]
    store(out, at + 1, _course_lanes(course))
    store(out, at + SHAPE_START, scores[2])
    store(out, at + SHAPE_START + PLAIN_TERMS, scores[3])
    store(out, at + SHAPE_START + 2 * PLAIN_TERMS, scores[4])


@inlined
def _add_to_curve(effects: np.ndarray, place: float, score: float, information: float) -> None:
    below = int(place)
    for at, share in ((1 + below, 1 + below - place), (2 + below, place - below)):
        if share:
            effects[0, at] += share * score
            effects[1, at] += share * information


@compiled_in_place
def add_scores(
    x: Regressors,
    labels: np.ndarray,
    cells: np.ndarray,
    value_terms: np.ndarray,
    fit: Fit,
    place: np.ndarray,
    out: ScoreArrays,
) -> None:
    """Each subject's weighted sums of the value terms' residuals times the label targets'.

    `place` is [slot], a fractional position among the curve's times; or empty, with no curve.
    """
    short_loops()
    no_ranks, no_targets = load_four(_IS_COURSE, 0), load_sixteen(_IS_COURSE, 0) * 0.0
    no_plain, by_time, n_contrasts = _plain_lanes(no_targets), out.by_time, labels.shape[1]
    for i in range(len(x.terms)):
        start, (scale, offset) = item(x.bounds, i), _centring(x, i, fit.correlation)
        _fit_subject(x, i, no_ranks, fit.coefficients, 0, by_time)
        scores = 0.0, no_targets, no_plain, no_plain, no_plain
        for j in _readings(x, i):
            prefetch(value_terms, item(cells, _look_ahead(x, j)) * VALUE_TERMS)
            ranks, row = (
                load_four(value_terms, item(cells, j) * VALUE_TERMS),
                (j - start) * VALUE_TERMS,
            )
            ranks = _residual(x, j, ranks, fit.coefficients, 0, by_time)
            store(out.ranks, row, ranks * item(x.weights, j))
            scores = _with_reading(scores, _cosines(x, j) * scale - offset, out.ranks, row)
        _store_scores(out.unlabelled, 0, scores, scores[1])

        for c in range(n_contrasts):
            label, at = item(labels, i * n_contrasts + c), LABELS_START + c * LABEL_TARGETS
            _fit_subject(x, i, no_targets, fit.coefficients, at, by_time)
            scores, information = (0.0, no_targets, no_plain, no_plain, no_plain), 0.0
            for j in _readings(x, i):
                targets, row = (_cosines(x, j) * scale - offset) * label, (j - start) * VALUE_TERMS
                targets = _residual(x, j, targets, fit.coefficients, at, by_time)
                scores, left = _with_reading(scores, targets, out.ranks, row), first_lane(targets)
                square = left * left * item(x.weights, j)
                information += square
                if c == 0 and len(place):
                    score = left * item(out.ranks, row)
                    _add_to_curve(out.effects[i], place[x.slots[j]], score, square)
            if c == 0:
                out.effects[i, 0, 0], out.effects[i, 1, 0] = scores[0], information
            # A steady difference must not pass for a course where the groups' visit times differ.
            level = scores[0] + NORMAL_MIX * first_lane(scores[3])
            course = scores[1] - _at(fit.course_on_level, c, 0, no_targets) * level
            _store_scores(out.scores, (i * n_contrasts + c) * SCORES, scores, course)

        for lane in range(0, SCORE_LANES, 16):
            own = load_sixteen(out.unlabelled, lane)
            _add_at(out.skew, 0, lane, own * own)
            _add_at(out.skew, 1, lane, own * own * own)


@subroutine
def _add_cross_products(rows: np.ndarray, size: int, sums: np.ndarray) -> None:
    """To the lower triangle of `sums`, in patches of four by eight that stay in registers."""
    width = rows.shape[1]
    for top in range(0, size, 4):
        for left in range(0, top + 4, 8):
            first = second = third = fourth = load_eight(rows, 0) * 0.0
            for at in range(0, rows.size, width):
                across = load_eight(rows, at + left)
                first += across * item(rows, at + top)
                second += across * item(rows, at + top + 1)
                third += across * item(rows, at + top + 2)
                fourth += across * item(rows, at + top + 3)
            for below, patch in enumerate((first, second, third, fourth)):
                _add_at(sums, top + below, left, patch)


@compiled_in_place
def add_moments(
    rows: np.ndarray, factors: np.ndarray, powers: np.ndarray, cross: np.ndarray, batch: np.ndarray
) -> None:
    """Sums over `rows` [row, column], whose columns the other arrays pad to a multiple of eight.

    `powers` gets their first, second and fourth powers. With each row times its factor, `cross`
    gets the products of two columns and of their squares. `batch` is a workspace [2, row, column].
    """
    short_loops()
    size, n_batched = rows.shape[1], batch.shape[1]
    for start in range(0, len(rows), n_batched):
        count, inflated, squares = min(n_batched, len(rows) - start), batch[0], batch[1]
        for i in range(count):
            whole = size // 8 * 8
            for k in range(0, whole, 8):
                store(inflated, i * batch.shape[2] + k, load_eight(rows, (start + i) * size + k))
            for k in range(whole, size):
                inflated[i, k] = item(rows, (start + i) * size + k)
        for k in range(0, size, 8):
            first = second = fourth = load_eight(batch, 0) * 0.0
            for i in range(count):
                own, at = _at(inflated, i, k, first), i * batch.shape[2] + k
                first, second, fourth = (
                    first + own,
                    second + own * own,
                    fourth + own * own * own * own,
                )
                own = own * item(factors, start + i)
                store(inflated, at, own)
                store(squares, at, own * own)
            for power, total in enumerate((first, second, fourth)):
                _add_at(powers, power, k, total)
        _add_cross_products(inflated[:count], size, cross[0])
        _add_cross_products(squares[:count], size, cross[1])
    for a in range(size):
        for b in range(a):
            cross[0, b, a], cross[1, b, a] = cross[0, a, b], cross[1, a, b]


@inlined
def _add(total: np.ndarray, factor: float, terms: np.ndarray, size: int) -> None:
    for k in range(size):
        total[k] += factor * terms[k]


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
def add_mean_rows(
    x: Regressors,
    on_lines: np.ndarray,
    lines: np.ndarray,
    leverage: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Each subject's mean row of the design matrix, in two parts.

    `leverage` [subject] gets the sum of squares of its lines. `rows` [subject, covariates' column]
    gets the rest, less its fit `on_lines`; both have a vector's padding after their columns.
    `lines` is a workspace [line and then plain term], which starts as zeros.
    """
    short_loops()
    n_lines, size = len(on_lines), rows.shape[1]
    for i in range(len(x.terms)):
        cosines = load_eight(_IS_COURSE, 0) * 0.0
        for j in _readings(x, i):
            _look_ahead(x, j)
            slot, weight = item(x.slots, j), item(x.weights, j)
            for side in range(2):
                lines[2 * item(x.time.period, slot) + side] += weight * x.time.line[slot, side]
            cosines += _plain_lanes(_cosines(x, j)) * weight
        store(lines, n_lines, cosines)
        first = i * size
        for t in range(len(x.widths)):  # in order, so that each covers the padding of the last
            for k in range(0, item(x.widths, t), 8):
                terms = load_eight(x.terms, i * x.terms.shape[1] + k)
                store(rows, first + k, terms * item(lines, n_lines + t))
            first += item(x.widths, t)
        for j in _readings(x, i):
            line = 2 * item(x.time.period, item(x.slots, j))
            constant, slope = item(lines, line), item(lines, line + 1)
            leverage[i] += constant * constant + slope * slope
            for k in range(0, first - i * size, 8):
                fitted = _at(on_lines, line, k, cosines) * -constant
                _add_at(rows, i, k, fitted - _at(on_lines, line + 1, k, cosines) * slope)
            lines[line], lines[line + 1] = 0.0, 0.0
