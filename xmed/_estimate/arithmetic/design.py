"""The design matrix X of the model  y = X b + error,  in named blocks of columns.

Each column is a *term* (a number for the subject, or for the reading) times a function of time.

    trend          1 x the trend's basis
    covariates     each covariate's term x up to three polynomials in time
    courses        the propensity and each baseline x the course's basis
    level means    the mean exposure at a covariate's rare level
    modifiers      for a population other than the overlap: each group x the covariates' terms, less
                   that population's means of them, so that the effects are the population's. If
                   each group has its own covariance, the baselines are among them.
    subject means  if the exposure changes: the subject's means of the trend's columns, of the
                   changing covariates, and of the exposure x the course's basis (Mundlak, 1978)
    effects        each term of the exposure x the course's basis

Columns that add nothing to earlier ones are dropped. The effects come last, so that one which the
others explain is noticed.

A subject's rows and values are multiplied by the root of its weight, which makes every later sum a
weighted one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, combinations, pairwise, starmap
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from xmed._core import buffers
from xmed._core.compiled import compiled_in_place
from xmed._estimate.arithmetic.covariance import Kind, Layout
from xmed._estimate.arithmetic.links import Linearised
from xmed._estimate.arithmetic.reml import independent_columns
from xmed._estimate.arithmetic.times import TimeBasis
from xmed._study.arithmetic.blocks import Block
from xmed._study.arithmetic.terms import Coding, LevelCoding, NumberCoding, Terms

_CELLS_IN_TILE, _FEWEST_IN_TILE = 2**18, 2048


@dataclass(frozen=True)
class Exposure:
    """Indicators of the groups but the reference, or else an amount in standard units."""

    groups: list[int]
    changes: bool
    centre: float = 0.0
    scale: float = 1.0

    @property
    def size(self) -> int:
        return len(self.groups) or 1

    def columns(self, exposure: np.ndarray) -> np.ndarray:
        if self.groups:
            return (exposure[:, None] == self.groups) * 1.0
        return (exposure[:, None] - self.centre) / self.scale


class Run(NamedTuple):
    """Neighbouring columns: a term times some functions of time. By default, just the term."""

    term: int
    first: int = 0  # among the columns of the basis, of which the first is constant
    size: int = 1


class Moments(NamedTuple):
    """Sums in which a subject counts by its weight, however many readings it has."""

    terms: np.ndarray
    subject_means: np.ndarray
    course: np.ndarray
    compared: np.ndarray  # [1, time; 1, time, course term]: within the span that is compared


class Rows(NamedTuple):
    readings: Block
    basis: np.ndarray
    of_readings: np.ndarray  # [reading, term]
    of_subjects: np.ndarray  # [subject, term]
    columns: np.ndarray  # the design and then the values in standard units, times `scaling`
    scaling: np.ndarray  # [reading]: the root of its weight, and with a link, of its variance


class Population(NamedTuple):
    """Whom the answer is about, by the subjects' terms that come before the modifiers."""

    means: np.ndarray  # [term]
    root: np.ndarray  # [term, any]: of the sampling covariance of those means
    modifying: np.ndarray  # the terms with which the effect may vary
    # [first terms, exposure's term]: their least-squares fit of it, for the overlap
    predicting: np.ndarray | None


@dataclass(frozen=True)
class ModelDesign:
    """Terms are numbered: the exposure's, the changing covariates', a constant, and the rest."""

    basis: TimeBasis
    compared: tuple[float, float]
    exposure: Exposure
    changing: CovariateTerms
    fixed: CovariateTerms
    baselines: list[int]  # the fixed covariates whose slope follows a course of its own
    level_means: dict[int, np.ndarray]  # by fixed covariate, [level, exposure's term]
    propensity: np.ndarray | None  # [constant and fixed terms, exposure's term]: least squares
    centre: float = 0.0  # the values enter as (value - centre) / unit
    unit: float = 1.0
    constant: bool = False  # the effect has no course, but is the same at all times
    population: Population | None = None  # None for all the subjects, with one effect
    linearised: Linearised | None = None  # with a link

    @cached_property
    def blocks(self) -> dict[str, list[Run]]:
        """The blocks of the module's table, from left to right."""
        course, trend = ((each.start, len(each)) for each in (self.basis.course, self.basis.trend))
        exposure = range(self.exposure.size)
        changing = range(exposure.stop, exposure.stop + self.changing.size)
        constant = changing.stop
        times = [*self.changing.time_terms.clip(max=2), 0, *self.fixed.time_terms]
        sizes = [min(int(size), self.basis.n_polynomials) for size in times]
        n_courses = len(self.baselines) + len(exposure) * (self.propensity is not None)
        with_course = range(changing.start + len(sizes), changing.start + len(sizes) + n_courses)
        level_means = range(
            with_course.stop, with_course.stop + len(exposure) * len(self.level_means)
        )
        in_time = len(exposure) * [
            course if term in self.baseline_terms else (0, min(self.basis.n_polynomials, 2))
            for term in (self.population.modifying if self.population else ())
        ]
        of_trend, of_exposure = [Run(constant, *trend)], [Run(term, *course) for term in exposure]
        averaged = [*of_trend, *map(Run, changing), *of_exposure]
        return {
            "trend": of_trend,
            "covariates": [Run(term, 0, n) for term, n in enumerate(sizes, changing.start) if n],
            "courses": [Run(term, *course) for term in with_course],
            "level means": [*map(Run, level_means)],
            "modifiers": [Run(term, *span) for term, span in enumerate(in_time, level_means.stop)],
            "subject means": averaged if self.exposure.changes else [],
            "effects": [*map(Run, exposure)] if self.constant else of_exposure,
        }

    @property
    def baseline_terms(self) -> range:
        """Their places among the subjects' terms."""
        first = 1 + self.fixed.size + self.exposure.size * (self.propensity is not None)
        return range(first, first + len(self.baselines))

    @cached_property
    def columns(self) -> dict[str, slice]:
        """Where each block is."""
        widths = (sum(run.size for run in runs) for runs in self.blocks.values())
        ends = pairwise(accumulate(widths, initial=0))
        return dict(zip(self.blocks, starmap(slice, ends), strict=True))

    @cached_property
    def _runs(self) -> np.ndarray:
        return np.array([run for runs in self.blocks.values() for run in runs])

    @cached_property
    def size(self) -> int:
        return int(self.columns["effects"].stop)

    @property
    def course_terms(self) -> int:
        return 1 if self.constant else len(self.basis.course)

    @property
    def n_effects(self) -> int:
        """The last so many columns are the exposure's: one term's course after another's."""
        return self.exposure.size * self.course_terms

    @property
    def tile_size(self) -> int:
        return max(_CELLS_IN_TILE // self.size, _FEWEST_IN_TILE)

    def has_effects(self, kept: np.ndarray) -> bool:
        """Whether all the exposure's columns are among these."""
        return np.count_nonzero(kept >= self.columns["effects"].start) == self.n_effects

    def subject_terms(self, readings: Block) -> np.ndarray:
        """[subject, term]: from the constant to the level means."""
        terms = [np.ones(len(readings.counts)), *self.fixed.columns(readings.fixed)]
        if self.propensity is not None:
            terms += list(self.propensity.T @ np.array(terms))
        for at in self.baselines:
            terms += linear_terms(self.fixed.codings[at], readings.fixed[:, at])
        for at, means in self.level_means.items():
            terms += list(means[readings.fixed[:, at].astype(np.int64)].T)
        return np.ascontiguousarray(np.array(terms).T)

    def overlap_weights(self, terms: np.ndarray, readings: Block, fit: np.ndarray) -> np.ndarray:
        """[subject]: as a regression weighs them, by what the covariates do not predict."""
        exposed = self.exposure.columns(readings.exposure[readings.bounds[:-1]])
        left = exposed - terms[:, : len(fit)] @ fit
        if len(self.exposure.groups) == 1:  # each group's weighted mean is then the overlap's
            return (left * (2 * exposed - 1))[:, 0].clip(min=0) * readings.weight
        return (np.square(left).sum(axis=1) + left.sum(axis=1) ** 2) * readings.weight

    def overlap_pulls(
        self, terms: np.ndarray, readings: Block, fit: np.ndarray, summed: np.ndarray
    ) -> np.ndarray:
        """[subject, any]: how each moves overlap-weighted sums of `summed`, by moving the `fit`."""
        exposed, own = (
            self.exposure.columns(readings.exposure[readings.bounds[:-1]]),
            terms[:, : len(fit)],
        )
        left, weighted = exposed - own @ fit, own * readings.weight[:, None]
        slopes = 2 * (left + left.sum(axis=1, keepdims=True))  # of the weights, in what is left
        if len(self.exposure.groups) == 1:
            slopes = (2 * exposed - 1) * (left * (2 * exposed - 1) > 0)
        moves = weighted @ np.linalg.pinv(weighted.T @ own, 1e-12, hermitian=True)
        pairs = zip(left.T, slopes.T, strict=True)
        return -np.sum(
            [e[:, None] * moves @ (weighted.T * slope @ summed) for e, slope in pairs], 0
        )

    def _with_modifiers(self, terms: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        if self.population is None:
            return terms
        centred = (terms - self.population.means)[:, None, self.population.modifying]
        return np.hstack([terms, (exposure[:, :, None] * centred).reshape(len(terms), -1)])

    def rows(self, readings: Block) -> Rows:
        exposure = self.exposure.columns(readings.exposure)
        of_readings = np.column_stack([exposure, *self.changing.columns(readings.changing)])
        firsts, basis = readings.bounds[:-1], self.basis(readings.times)
        of_subjects = self._with_modifiers(self.subject_terms(readings), exposure[firsts])
        averaged, columns = self.columns["subject means"], buffers.empty(len(basis), self.size + 1)
        _multiply_terms(readings.bounds, basis, of_readings, of_subjects, self._runs, columns)
        if self.exposure.changes:
            columns[:, averaged] = readings.subject_means(columns[:, averaged])
        columns[:, -1] = (readings.values - self.centre) / self.unit
        scaling = readings.root_weights
        if self.linearised:
            given = columns[:, :-1], readings.values, readings.at_risk
            columns[:, -1], roots = self.linearised.working(*given)
            scaling = scaling * roots
        if readings.is_weighted or self.linearised:
            columns *= scaling[:, None]
        return Rows(readings, basis, of_readings, of_subjects, columns, scaling)

    def with_values(self, rows: Rows, readings: Block) -> Rows:
        """The `rows` of another outcome on the same readings, with no link."""
        columns = buffers.empty(*rows.columns.shape)
        columns[:] = rows.columns
        columns[:, -1] = (readings.values - self.centre) / self.unit * rows.scaling
        return rows._replace(readings=readings, columns=columns)

    def random_terms(self, kind: Kind) -> range:
        """The columns of the basis that have random coefficients."""
        terms = {"unstructured": self.basis.visits, "smooth": self.basis.random}
        return terms.get(kind, range(kind == "exchangeable"))

    def layout(self, rows: Rows, kind: Kind) -> Layout:
        loadings = np.take(rows.basis, [*self.random_terms(kind), 0], axis=1)
        gaps = np.abs(np.diff(rows.basis[:, -1], prepend=0))
        return Layout(rows.readings.bounds, loadings, gaps, rows.readings.exposure)

    def moments(self, rows: Rows) -> Moments:
        """Before the rows are whitened."""
        weights, (start, stop) = rows.readings.weights, self.compared
        times, course = rows.readings.times - start, self.course(rows.basis)
        inside = weights * ((rows.readings.times >= start) & (rows.readings.times <= stop))
        powers = np.array([inside, inside * times])
        return Moments(
            np.append(
                weights @ rows.of_readings,
                (rows.readings.weight[:, None] * rows.of_subjects).sum(axis=0),
            ),
            weights / rows.scaling @ rows.columns[:, self.columns["subject means"]],
            weights @ rows.basis[:, self.basis.course.start : self.basis.course.stop],
            np.column_stack([powers.sum(axis=1), powers @ times, powers @ course]),
        )

    def course(self, basis: np.ndarray) -> np.ndarray:
        columns = range(1) if self.constant else self.basis.course
        return basis[:, columns.start : columns.stop]

    def effects(self, courses: np.ndarray) -> np.ndarray:
        """[exposure's term, row of `courses`, column]: contrasts that weigh each term's course."""
        own = np.kron(np.eye(self.exposure.size), courses)
        padded = np.hstack([np.zeros((len(own), self.size - self.n_effects)), own])
        return padded.reshape(self.exposure.size, len(courses), self.size)

    def between(self, moments: Moments) -> np.ndarray:
        """[exposure's term, column]: subjects who always have one unit more, against the rest."""
        course = moments.course[None] / self.total_weight(moments)
        contrasts = self.effects(np.ones((1, 1)) if self.constant else course)[:, 0]
        of_means = np.kron(np.eye(self.exposure.size), course)
        contrasts[:, self.columns["subject means"]][:, -of_means.shape[1] :] = of_means
        return contrasts

    def means(self, times: np.ndarray, exposure: np.ndarray, moments: Moments) -> np.ndarray:
        """[exposure, time, column]: the design's rows, averaged over the population."""
        n = self.total_weight(moments)
        terms = np.tile(moments.terms / n, (len(exposure), 1))
        terms[:, : self.exposure.size] = self.exposure.columns(exposure)
        if self.population:
            own, first = self.population.means, self.exposure.size + self.changing.size
            terms[:, first:] = np.pad(own, (0, terms.shape[1] - first - len(own)))
        basis = np.tile(self.basis(times), (len(exposure), 1))
        bounds, rows = len(times) * np.arange(len(exposure) + 1), np.empty((len(basis), self.size))
        _multiply_terms(bounds, basis, np.empty((len(basis), 0)), terms, self._runs, rows)
        rows[:, self.columns["subject means"]] = moments.subject_means / n
        return rows.reshape(len(exposure), len(times), self.size)

    def population_errors(self, times: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """[reference or exposure's term, time, any]: how means move with the population's terms."""
        size = 1 + self.exposure.size
        if self.population is None:
            return np.empty((size, len(times), 0))
        means, root, *_ = self.population
        exposure = np.eye(size)[:, 1:].repeat(root.shape[1], axis=0)
        shifts = self._with_modifiers(np.tile(means + root.T, (size, 1)), exposure)
        shifts[:, : len(means)] -= means
        basis, first = self.basis(times), self.exposure.size + self.changing.size
        slopes, at = np.zeros((shifts.shape[1], len(times))), 0
        for term, column, width in self._runs:
            if term >= first:
                slopes[term - first] += (
                    basis[:, column : column + width] @ coefficients[at : at + width]
                )
            at += width
        return (shifts @ slopes).reshape(size, -1, len(times)).swapaxes(1, 2)

    def total_weight(self, moments: Moments) -> float:
        return moments.terms[self.exposure.size + self.changing.size]

    def course_is_seen_within(self, sample: Block) -> bool:
        """Whether comparing subjects with themselves can tell the effect at each time apart.

        In a crossover of two periods it cannot, and only their average can be had.
        """
        columns = self.rows(sample).columns
        columns = np.hstack([columns[:, self.columns[name]] for name in ("trend", "effects")])
        grams = []
        for own in (columns - sample.subject_means(columns), columns):
            gram, at = own.T @ own, len(self.basis.trend)
            inverse = np.linalg.pinv(gram[:at, :at], rcond=1e-10, hermitian=True)
            grams.append(gram[at:, at:] - gram[at:, :at] @ inverse @ gram[:at, at:])
        shares = np.linalg.eigvals(np.linalg.pinv(grams[1], hermitian=True) @ grams[0]).real
        return bool(shares.min() > 0.01 * max(shares.max(), 1e-6))


# --- Covariates as terms of the model: linear, or as flexible as the score test's.

MOST_LEVELS = 200
_FEW_LEVELS = 6
_MOST_MULTIPLIED = 12  # terms, whose products are tried for imbalance
_MOST_IN_TIME = 3  # polynomials; the propensity takes up what else could confound over time


def level_coding(sizes: np.ndarray) -> LevelCoding:
    """A term for every level but the commonest, as in a planned analysis, if they are not many."""
    if np.count_nonzero(sizes) > MOST_LEVELS:
        return LevelCoding.of(sizes)
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    term = np.full(len(sizes), -1)
    term[order] = np.arange(len(order)) - 1
    return LevelCoding(term, len(order) - 1, np.zeros(len(sizes), bool))


@dataclass(frozen=True)
class CovariateTerms:
    """Of the covariates of subjects, or of those that change from reading to reading."""

    codings: list[Coding]
    flexible: Terms | None = None

    def made_flexible(
        self, sample: np.ndarray, group: np.ndarray, cluster: np.ndarray | None, sizes: np.ndarray
    ) -> CovariateTerms:
        if not any(coding.size for coding in self.codings):
            return self
        return replace(self, flexible=Terms.of(self.codings, sample.T, group, cluster, sizes))

    @property
    def size(self) -> int:
        return self.flexible.size if self.flexible else sum(map(_linear_size, self.codings))

    @property
    def time_terms(self) -> np.ndarray:
        """For each term, the polynomials in time that multiply it."""
        widths = np.array(self.flexible.widths[:_MOST_IN_TIME] if self.flexible else [self.size])
        return (widths > np.arange(self.size)[:, None]).sum(axis=1)

    def columns(self, covariates: np.ndarray) -> list[np.ndarray]:
        """From [row, covariate]."""
        if self.flexible:
            return list(self.flexible.columns(covariates.T))
        pairs = zip(self.codings, covariates.T, strict=True)
        return [term for coding, column in pairs for term in linear_terms(coding, column)]

    def repeats(self, sample: np.ndarray) -> list[bool]:
        """Whether each covariate adds nothing, in a straight line, to those before it."""
        owner = np.repeat(np.arange(len(self.codings)), [*map(_linear_size, self.codings)])
        design = np.column_stack(
            [np.ones(len(sample)), *CovariateTerms(self.codings).columns(sample)]
        )
        useful = owner[independent_columns(design.T @ design)[1:] - 1]
        return [at not in useful for at in range(len(self.codings))]


def linear_terms(coding: Coding, column: np.ndarray) -> list[np.ndarray]:
    if isinstance(coding, NumberCoding):
        return [(column - coding.centre) / coding.scale] if coding.size else []
    main = coding.main(column)
    return main + coding.further(column, main)


def _linear_size(coding: Coding) -> int:
    return min(coding.size, 1) if isinstance(coding, NumberCoding) else coding.size


def imbalance(
    codings: list[Coding], covariates: np.ndarray, exposure: np.ndarray, units: np.ndarray | None
) -> float:
    """A p-value for the exposure's being unrelated to the covariates, as randomising makes it.

    `covariates` and `exposure` are [subject, any]. With `units`, their means are compared. It never
    sees the outcome, so a choice that is based on it leaves the intervals valid.
    """
    lines: list[np.ndarray] = []
    squares, owned = [], []
    for at, (coding, column) in enumerate(zip(codings, covariates.T, strict=True)):
        if isinstance(coding, NumberCoding) or coding.size < _FEW_LEVELS:
            lines += (main := coding.main(column))
            owned += [(at, each) for each in main]
        if isinstance(coding, NumberCoding) and coding.size > 1:
            squares.append(lines[-1] ** 2)
    pairs = [a * b for (i, a), (j, b) in combinations(owned[:_MOST_MULTIPLIED], 2) if i != j]
    columns = [*exposure.T, np.ones(len(exposure)), *lines, *squares, *pairs]
    if units is not None:
        columns = [np.bincount(units, column) / np.bincount(units) for column in columns]
    exposure, terms = np.split(np.transpose(columns), [exposure.shape[1]], axis=1)
    smallest, n = 1.0, len(exposure)
    # Products need stronger evidence, so that they hardly add to the trials that seem unbalanced.
    factors = {terms.shape[1] - 1: 10, len(lines) + len(squares): 1, len(lines): 1}
    for size, factor in factors.items():
        if 0 < size < n - 2:
            design = terms[:, : size + 1]
            left = (exposure - design @ np.linalg.lstsq(design, exposure)[0]).var(axis=0) + 1e-300
            ratio = (exposure.var(axis=0) / left - 1).max() * (n - size - 1) / size
            smallest = min(smallest, factor * fdtrc(size, n - size - 1, max(ratio, 0)))
    return min(smallest * exposure.shape[1], 1.0)


@compiled_in_place
def _multiply_terms(
    bounds: np.ndarray,
    basis: np.ndarray,
    of_readings: np.ndarray,
    of_subjects: np.ndarray,
    runs: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` from the left with runs of a term times some neighbouring columns of the basis.

    Each row of `runs` is a `Run`. Terms of readings are numbered first.
    """
    changing = of_readings.shape[1]
    for i in range(len(bounds) - 1):
        for j in range(bounds[i], bounds[i + 1]):
            at = np.uint64(0)  # unsigned, so that no index is checked for being negative
            for run in range(len(runs)):
                term, first, size = runs[run, 0], np.uint64(runs[run, 1]), np.uint64(runs[run, 2])
                factor = (
                    of_readings[j, term] if term < changing else of_subjects[i, term - changing]
                )
                for c in range(size):
                    out[j, at + c] = factor * basis[j, first + c]
                at += size
