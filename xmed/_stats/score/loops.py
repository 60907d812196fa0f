"""The compiled loops over a tile's readings. Their callers give them the arrays to fill.

The *targets* of the regression go through them as vectors: a reading's four value terms, or its
label residual times its plain or its course terms. Vectors of time terms are padded to fill the
processor's registers, and nothing reads the results of the padding.
"""

from typing import Any, NamedTuple

import numpy as np

from xmed._compiled.jit import compiled_in_place, inlined
from xmed._compiled.vectors import first_lane, load_eight, load_four, load_like, load_twelve, store
from xmed._stats.score.periods import COSINE_ROW, TIME_TERMS, TimeTerms
from xmed._stats.score.ranks import VALUE_TERMS

PLAIN_TERMS, PLAIN_LANES = 6, 8  # the time terms of the level and the shape
COURSE_TERMS, COURSE_LANES = TIME_TERMS - 1, 12
SHAPE_START = 1 + COURSE_TERMS
SCORES = SHAPE_START + (VALUE_TERMS - 1) * PLAIN_TERMS  # for a contrast: level, course, shape
SCORE_LANES = 32

# The first and third value terms in this mix are nearly the normal score, whose changes within a
# subject do not shrink towards the ends of the distribution as the centile's do.
NORMAL_MIX = 0.187
_MOST_USEFUL_VISITS = 10.0  # close readings repeat each other, so a subject's weight levels off

Vector = Any  # see `_compiled.vectors`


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

    own: ByRegressor  # of the value terms, and then of each contrast's course targets
    plain: ByRegressor  # of each contrast's plain targets, which the design alone decides
    correlation: float  # that the course terms are centred for
    course_on_level: np.ndarray  # [contrast, course lane]: slopes among the labels' residuals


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
def _add_reading(
    x: Regressors, j: int, targets: Vector, sums: ByRegressor, at: int, by_time: np.ndarray
) -> None:
    slot, weighted = x.slots[j], targets * x.weights[j]
    for side in range(2):
        _add_at(sums.lines, 2 * x.time.period[slot] + side, at, weighted * x.time.line[slot, side])
    for t in range(len(by_time)):
        _add_at(by_time, t, 0, weighted * x.time.cosines[slot, t])


@inlined
def _add_subject(
    x: Regressors, i: int, like: Vector, sums: ByRegressor, at: int, by_time: np.ndarray
) -> Vector:
    """Finish the subject's products, and leave `by_time` as zeros. Gives its targets' mean."""
    mean, row = _at(by_time, 0, 0, like), 0
    if x.n_levels:
        _add_at(sums.levels, x.level[i], at, mean)
    for t in range(len(by_time)):
        own = _at(by_time, t, 0, like)
        for k in range(x.widths[t]):
            _add_at(sums.covariates, row + k, at, own * x.terms[i, np.uint64(k)])
        row += x.widths[t]
        store(by_time, t * by_time.shape[1], own * 0.0)
    return mean


@inlined
def _fit_subject(
    x: Regressors, i: int, zero: Vector, fit: ByRegressor, at: int, by_time: np.ndarray
) -> None:
    """Fill `by_time` with the multiple of each time term that the subject's covariates explain."""
    row = 0
    for t in range(len(by_time)):
        total = _at(fit.levels, x.level[i], at, zero) if x.n_levels and t == 0 else zero
        for k in range(x.widths[t]):
            total += _at(fit.covariates, row + k, at, zero) * x.terms[i, np.uint64(k)]
        row += x.widths[t]
        store(by_time, t * by_time.shape[1], total)


@inlined
def _residual(
    x: Regressors, j: int, targets: Vector, fit: ByRegressor, at: int, by_time: np.ndarray
) -> Vector:
    slot = x.slots[j]
    for side in range(2):
        line = _at(fit.lines, 2 * x.time.period[slot] + side, at, targets)
        targets = targets - line * x.time.line[slot, side]
    for t in range(len(by_time)):
        targets = targets - _at(by_time, t, 0, targets) * x.time.cosines[slot, t]
    return targets


@inlined
def _plain_terms(x: Regressors, j: int) -> Vector:
    return load_eight(x.time.cosines, x.slots[j] * COSINE_ROW)


@inlined
def _course_terms(x: Regressors, j: int, centring: tuple[Vector, float]) -> Vector:
    centre, gain = centring
    return (load_twelve(x.time.cosines, x.slots[j] * COSINE_ROW + 1) - centre) * gain


@inlined
def _centring(x: Regressors, i: int, correlation: float) -> tuple[Vector, float]:
    """What a random intercept would take from a subject's time terms, and their multiplier."""
    visits = x.bounds[i + 1] - x.bounds[i]
    mean = load_twelve(x.time.cosines, 0) * 0.0
    for j in range(x.bounds[i], x.bounds[i + 1]):
        mean += load_twelve(x.time.cosines, x.slots[j] * COSINE_ROW + 1) * x.weights[j]
    shrinkage = visits * correlation / (1 + (visits - 1) * correlation)
    return mean * shrinkage, visits / (1 + (visits - 1) / _MOST_USEFUL_VISITS)


@compiled_in_place
def add_gram(x: Regressors, t: int, first: int, sums: ByRegressor, by_time: np.ndarray) -> None:
    """The products with eight covariates' columns: time term `t` times the terms from `first`."""
    for i in range(len(x.terms)):
        terms = load_eight(x.terms, i * x.terms.shape[1] + first)
        for j in range(x.bounds[i], x.bounds[i + 1]):
            _add_reading(x, j, terms * x.time.cosines[x.slots[j], t], sums, 0, by_time)
        _add_subject(x, i, terms, sums, 0, by_time)


@compiled_in_place
def add_plain_products(
    x: Regressors,
    labels: np.ndarray,
    sums: ByRegressor,
    with_label: np.ndarray,
    by_time: np.ndarray,
) -> None:
    """`labels` is [subject, contrast], and `with_label` [contrast, plain lane]."""
    like = _plain_terms(x, 0)
    for i in range(len(x.terms)):
        for c in range(labels.shape[1]):
            label, at = labels[i, c], c * PLAIN_LANES
            for j in range(x.bounds[i], x.bounds[i + 1]):
                _add_reading(x, j, _plain_terms(x, j) * label, sums, at, by_time)
            _add_at(with_label, c, 0, _add_subject(x, i, like, sums, at, by_time) * label)


@compiled_in_place
def add_outcome_products(
    x: Regressors,
    labels: np.ndarray,
    cells: np.ndarray,
    value_terms: np.ndarray,
    correlation: float,
    sums: ByRegressor,
    with_label: np.ndarray,
    by_time: np.ndarray,
) -> None:
    """Of the value terms [cell, term] at the readings' `cells`, and then of the course targets."""
    for i in range(len(x.terms)):
        for j in range(x.bounds[i], x.bounds[i + 1]):
            _add_reading(x, j, load_four(value_terms, cells[j] * VALUE_TERMS), sums, 0, by_time)
        _add_subject(x, i, load_four(value_terms, 0), sums, 0, by_time)
        centring = _centring(x, i, correlation)
        for c in range(labels.shape[1]):
            label, at = labels[i, c], VALUE_TERMS + c * COURSE_LANES
            for j in range(x.bounds[i], x.bounds[i + 1]):
                _add_reading(x, j, _course_terms(x, j, centring) * label, sums, at, by_time)
            _add_at(with_label, c, 0, _add_subject(x, i, centring[0], sums, at, by_time) * label)


class ScoreArrays(NamedTuple):
    """What `add_scores` fills."""

    scores: np.ndarray  # [subject x contrast x score], flat, with padding after it
    effects: np.ndarray  # [subject, score or information, overall and then each time of the curve]
    skew: np.ndarray  # [squares and cubes without labels, then each contrast's times its label]
    unlabelled: np.ndarray  # the rest are workspaces: [score lane]
    ranks: np.ndarray  # [reading of one subject, value term]
    by_time: np.ndarray  # [plain or course, time term, lane]


@inlined
def _with_reading(scores: tuple, plain: Vector, course: Vector, ranks: np.ndarray) -> tuple:
    """The level, the course and the three shapes. `ranks` are weighted residuals."""
    return (
        scores[0] + first_lane(plain) * ranks[0],
        scores[1] + course * (ranks[0] + NORMAL_MIX * ranks[2]),
        scores[2] + plain * ranks[1],
        scores[3] + plain * ranks[2],
        scores[4] + plain * ranks[3],
    )


@inlined
def _store_scores(out: np.ndarray, at: int, scores: tuple, course: Vector) -> None:
    """In order, so that each vector covers the padding of the one before."""
    out[at] = scores[0]
    store(out, at + 1, course)
    store(out, at + SHAPE_START, scores[2])
    store(out, at + SHAPE_START + PLAIN_TERMS, scores[3])
    store(out, at + SHAPE_START + 2 * PLAIN_TERMS, scores[4])


@inlined
def _add_over_time(sums: np.ndarray, place: np.ndarray, slot: int, number: float) -> None:
    sums[0] += number
    if len(place):
        below = int(place[slot])
        share = place[slot] - below
        sums[1 + below] += (1 - share) * number
        if share:
            sums[2 + below] += share * number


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
    no_ranks, no_plain = load_four(value_terms, 0) * 0.0, _plain_terms(x, 0) * 0.0
    no_course = load_twelve(x.time.cosines, 0) * 0.0
    no_scores = 0.0, no_course, no_plain, no_plain, no_plain
    plain_fit, course_fit = out.by_time[0], out.by_time[1]
    for i in range(len(x.terms)):
        start, stop, centring = x.bounds[i], x.bounds[i + 1], _centring(x, i, fit.correlation)
        _fit_subject(x, i, no_ranks, fit.own, 0, plain_fit)
        for j in range(start, stop):
            ranks = load_four(value_terms, cells[j] * VALUE_TERMS)
            ranks = _residual(x, j, ranks, fit.own, 0, plain_fit) * x.weights[j]
            store(out.ranks, (j - start) * VALUE_TERMS, ranks)

        scores = no_scores
        for j in range(start, stop):
            plain, course = _plain_terms(x, j), _course_terms(x, j, centring)
            scores = _with_reading(scores, plain, course, out.ranks[j - start])
        _store_scores(out.unlabelled, 0, scores, scores[1])

        for c in range(labels.shape[1]):
            label, at_plain, at_course = (
                labels[i, c],
                c * PLAIN_LANES,
                VALUE_TERMS + c * COURSE_LANES,
            )
            _fit_subject(x, i, no_plain, fit.plain, at_plain, plain_fit)
            _fit_subject(x, i, no_course, fit.own, at_course, course_fit)
            scores = no_scores
            for j in range(start, stop):
                plain, course = _plain_terms(x, j) * label, _course_terms(x, j, centring) * label
                plain = _residual(x, j, plain, fit.plain, at_plain, plain_fit)
                course = _residual(x, j, course, fit.own, at_course, course_fit)
                scores = _with_reading(scores, plain, course, out.ranks[j - start])
                if c == 0:
                    left, slot = first_lane(plain), x.slots[j]
                    _add_over_time(out.effects[i, 0], place, slot, left * out.ranks[j - start, 0])
                    _add_over_time(out.effects[i, 1], place, slot, left * left * x.weights[j])
            # A steady difference must not pass for a course where the groups' visit times differ.
            level = scores[0] + NORMAL_MIX * first_lane(scores[3])
            course = scores[1] - _at(fit.course_on_level, c, 0, no_course) * level
            _store_scores(out.scores, (i * labels.shape[1] + c) * SCORES, scores, course)

        for lane in range(0, SCORE_LANES, 8):
            own = load_eight(out.unlabelled, lane)
            _add_at(out.skew, 0, lane, own * own)
            _add_at(out.skew, 1, lane, own * own * own)
            for c in range(labels.shape[1]):
                own = load_eight(out.scores, (i * labels.shape[1] + c) * SCORES + lane)
                _add_at(out.skew, 2 + c, lane, own * labels[i, c])


@compiled_in_place
def inflate(rows: np.ndarray, factors: np.ndarray, totals: np.ndarray) -> None:
    """Add `rows` to their `totals`, and then multiply each by its factor."""
    for i in range(len(rows)):
        row, factor = rows[i], factors[i]
        for k in range(len(row)):
            totals[k] += row[k]
            row[k] *= factor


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
