"""The columns of the regression: trend, covariates, subjects' means, and last the exposure."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xmed._core import buffers
from xmed._estimate.arithmetic import loops
from xmed._estimate.arithmetic.covariance import Kind, Layout
from xmed._estimate.arithmetic.covariates import CovariateTerms, linear_terms
from xmed._estimate.arithmetic.panel import Panel
from xmed._estimate.arithmetic.time_basis import TimeBasis

_CELLS_IN_TILE, _FEWEST_IN_TILE = 2**18, 4096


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


class Moments(NamedTuple):
    """Sums in which every subject has the same weight."""

    terms: np.ndarray
    subject_means: np.ndarray
    course: np.ndarray
    compared: np.ndarray  # [1, time; 1, time, course term]: within the span that is compared


class Rows(NamedTuple):
    readings: Panel
    basis: np.ndarray
    of_readings: np.ndarray  # [reading, term]
    of_subjects: np.ndarray  # [subject, term]
    columns: np.ndarray  # the design, and then the values in standard units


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
    centre: float = 0.0  # of the values
    scale: float = 1.0
    constant: bool = False  # the effect has no course, but is the same at all times

    @cached_property
    def _runs(self) -> tuple[np.ndarray, slice]:
        """For `multiply_terms`; and the columns that are then averaged over each subject."""
        course, trend = ((each.start, len(each)) for each in (self.basis.course, self.basis.trend))
        exposure = [(term, *course) for term in range(self.exposure.size)]
        effects = (
            [(term, 0, 1) for term in range(self.exposure.size)] if self.constant else exposure
        )
        changing = range(len(exposure), len(exposure) + self.changing.size)
        constant = changing.stop
        times = [*self.changing.time_terms.clip(max=2), 0, *self.fixed.time_terms]
        sizes = [min(int(size), self.basis.n_polynomials) for size in times]
        runs = [(constant, *trend)]
        runs += [(term, 0, size) for term, size in enumerate(sizes, changing.start) if size]
        n_courses = len(self.baselines) + len(exposure) * (self.propensity is not None)
        extra = [course] * n_courses + [(0, 1)] * len(exposure) * len(self.level_means)
        runs += [(term, *each) for term, each in enumerate(extra, changing.start + len(sizes))]
        start = sum(run[2] for run in runs)
        if self.exposure.changes:
            runs += [(constant, *trend), *((term, 0, 1) for term in changing), *exposure]
        return np.array(runs + effects), slice(start, sum(run[2] for run in runs))

    @cached_property
    def size(self) -> int:
        return int(self._runs[0][:, 2].sum())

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
        return np.count_nonzero(kept >= self.size - self.n_effects) == self.n_effects

    def rows(self, readings: Panel) -> Rows:
        exposure = self.exposure.columns(readings.exposure)
        of_readings = np.column_stack([exposure, *self.changing.columns(readings.changing)])
        terms = [np.ones(len(readings.counts)), *self.fixed.columns(readings.fixed)]
        if self.propensity is not None:
            terms += list(self.propensity.T @ np.array(terms))
        for at in self.baselines:
            terms += linear_terms(self.fixed.codings[at], readings.fixed[:, at])
        for at, means in self.level_means.items():
            terms += list(means[readings.fixed[:, at].astype(np.int64)].T)
        of_subjects, basis = np.ascontiguousarray(np.array(terms).T), self.basis(readings.times)
        (runs, averaged), columns = self._runs, buffers.empty(len(basis), self.size + 1)
        loops.multiply_terms(readings.bounds, basis, of_readings, of_subjects, runs, columns)
        if self.exposure.changes:
            columns[:, averaged] = readings.subject_means(columns[:, averaged])
        columns[:, -1] = (readings.values - self.centre) / self.scale
        return Rows(readings, basis, of_readings, of_subjects, columns)

    def random_terms(self, kind: Kind) -> range:
        """The columns of the basis that have random coefficients."""
        terms = {"unstructured": self.basis.visits, "smooth": self.basis.random}
        return terms.get(kind, range(kind == "exchangeable"))

    def layout(self, rows: Rows, kind: Kind) -> Layout:
        loadings = np.take(rows.basis, [*self.random_terms(kind), 0], axis=1)
        gaps = np.abs(np.diff(rows.basis[:, -1], prepend=0))
        return Layout(rows.readings.bounds, loadings, gaps)

    def moments(self, rows: Rows) -> Moments:
        """Before the rows are whitened."""
        weights, (start, stop) = rows.readings.weights, self.compared
        times, course = rows.readings.times - start, self.course(rows.basis)
        inside = weights * ((rows.readings.times >= start) & (rows.readings.times <= stop))
        powers = np.array([inside, inside * times])
        return Moments(
            np.append(weights @ rows.of_readings, rows.of_subjects.sum(axis=0)),
            weights @ rows.columns[:, self._runs[1]],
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
        course = moments.course[None] / self._n_subjects(moments)
        contrasts = self.effects(np.ones((1, 1)) if self.constant else course)[:, 0]
        of_means = np.kron(np.eye(self.exposure.size), course)
        contrasts[:, -self.n_effects - of_means.shape[1] : -self.n_effects] = of_means
        return contrasts

    def means(self, times: np.ndarray, exposure: np.ndarray, moments: Moments) -> np.ndarray:
        """[exposure, time, column]: the design's rows, averaged over everyone's covariates."""
        (runs, averaged), n = self._runs, self._n_subjects(moments)
        terms = np.tile(moments.terms / n, (len(exposure), 1))
        terms[:, : self.exposure.size] = self.exposure.columns(exposure)
        basis = np.tile(self.basis(times), (len(exposure), 1))
        bounds, rows = len(times) * np.arange(len(exposure) + 1), np.empty((len(basis), self.size))
        loops.multiply_terms(bounds, basis, np.empty((len(basis), 0)), terms, runs, rows)
        rows[:, averaged] = moments.subject_means / n
        return rows.reshape(len(exposure), len(times), self.size)

    def _n_subjects(self, moments: Moments) -> float:
        return moments.terms[self.exposure.size + self.changing.size]

    def course_is_seen_within(self, sample: Panel) -> bool:
        """Whether comparing subjects with themselves can tell the effect at each time apart.

        In a crossover of two periods it cannot, and only their average can be had.
        """
        columns = self.rows(sample).columns
        columns = np.hstack(
            [columns[:, : len(self.basis.trend)], columns[:, -self.n_effects - 1 : -1]]
        )
        grams = []
        for own in (columns - sample.subject_means(columns), columns):
            gram, at = own.T @ own, len(self.basis.trend)
            inverse = np.linalg.pinv(gram[:at, :at], rcond=1e-10, hermitian=True)
            grams.append(gram[at:, at:] - gram[at:, :at] @ inverse @ gram[:at, at:])
        shares = np.linalg.eigvals(np.linalg.pinv(grams[1], hermitian=True) @ grams[0]).real
        return bool(shares.min() > 0.01 * max(shares.max(), 1e-6))
