"""The ways of finding the null distribution."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from xmed._core.jobs import (
    Job,
    Reduction,
    Runner,
    add,
    add_fields,
    reduce_in_order,
    single_threaded_blas,
)
from xmed._core.plans import n_jobs
from xmed._core.scratch import ScratchArray
from xmed._med.arithmetic.asymptotic import KNOT_LEVELS, Influence, Spectrum, UnitSums, knots_of
from xmed._med.arithmetic.bootstrap import Bootstrap, scale_draws
from xmed._med.arithmetic.estimator import GCurves, Permutation, SubjectSums
from xmed._med.arithmetic.histograms import Histograms, places_among
from xmed._med.arithmetic.inference import AsymptoticCurves
from xmed._med.arithmetic.records import first_values, runs_of_subjects
from xmed._med.engines.draws import PADDING, EverySplit, Observed, RandomLabels, Signs
from xmed._med.engines.windows import Forms, Plan
from xmed._med.readings import Readings, Slabs


@dataclass(frozen=True)
class Batch:
    """Neighbouring resamples, of which number 0 is the observed labelling."""

    start: int
    energy: np.ndarray  # [resample, window]
    # G1, G2, G3, and the weight of the contrasts that are thin: [4, window]. Zero past start 0.
    observed: np.ndarray

    @property
    def stop(self) -> int:
        return self.start + len(self.energy)

    @classmethod
    def of(
        cls, energy: np.ndarray, curves: GCurves, plan: Plan, group: int, weight: float, start: int
    ) -> Batch:
        """The part that comparing `group` with the rest contributes."""
        within = [curves.g2, curves.g3]
        if len(plan.bandwidths) == 2 and group == 1:  # G2 is the first group's
            within.reverse()
        observed = np.array([each[:, 0] for each in (curves.g1, *within, ~curves.filled)])
        return cls(start, weight * energy.T, weight * observed * (start == 0))


def add_batches(*parts: Batch) -> Batch:
    energy = np.sum([part.energy for part in parts], axis=0)
    return Batch(parts[0].start, energy, np.sum([part.observed for part in parts], axis=0))


@dataclass
class Null:
    """The class says what the method assumes; an instance builds one comparison's jobs."""

    resamples_are: ClassVar[str]  # in words, for results
    assumes_exchangeable: ClassVar[bool]
    needs_moments: ClassVar[bool] = False  # each reading must carry its subject's a, b and c
    fewest_subjects: ClassVar[int] = 2  # in a group, for the level to hold
    fewest_clusters: ClassVar[int] = 2

    readings: Readings
    plan: Plan
    contrasts: dict[int, float]  # the groups that are compared with the rest, and their weights
    seed: int
    runner: Runner
    # fit(function, draw, scheme, *more) is the job function(forms, subject sums, scheme, *more).
    fit: Callable[..., Job]

    @staticmethod
    def widening(subjects: np.ndarray) -> np.ndarray | float:
        """The factor that stretches the band, given the subjects in each [group, window]."""
        return 1.0

    def observed_fits(self) -> tuple[tuple[Bootstrap, ...], tuple[GCurves, ...]]:
        """For each contrast."""
        jobs = [
            self.fit(_observed_fit, Job("draw", Observed, group), Permutation(self.plan, group))
            for group in self.contrasts
        ]
        schemes, curves = zip(*self.runner.run("observed", jobs), strict=True)
        return schemes, curves


class ResampledNull(Null, ABC):
    def count_all(self, most: int) -> int | None:
        """The number of different resamples, if it is at most `most` and each is to be used."""
        return None

    @abstractmethod
    def batch(self, resamples: range, group: int, weight: float, exact: bool) -> Job:
        """A job whose result is the Batch of `group` against the rest."""


def even_parts(resamples: range, n_parts: int) -> list[range]:
    size = -(-len(resamples) // (n_parts * PADDING)) * PADDING
    return [resamples[at : at + size] for at in range(0, len(resamples), size)]


def gaps(wanted: range, done: Iterable[range]) -> list[range]:
    """The runs of the `wanted` resamples that are not `done`."""
    found, reached = [], wanted.start
    for own in sorted(done, key=lambda own: own.start):
        found.append(range(reached, min(own.start, wanted.stop)))
        reached = max(reached, own.stop)
    return [gap for gap in (*found, range(reached, wanted.stop)) if gap]


# --- The paper's null: deal the group labels out again, within strata.

_SUBJECTS_FOR_EACH_DRAW_JOB = 5000
_DRAW_COST = 4  # of a subject's labels in a batch, as readings in a pass


class PermutationNull(ResampledNull):
    resamples_are = "permutations"
    assumes_exchangeable = True

    def count_all(self, most: int) -> int | None:
        return self.readings.strata.count_splits(most)

    def batch(self, resamples: range, group: int, weight: float, exact: bool) -> Job:
        if exact:
            labels = Job("draw", EverySplit.of, resamples, group, self.readings.strata)
        else:
            labels = self._random_labels(resamples, group)
        return self.fit(
            _permuted_batch, labels, Permutation(self.plan, group), weight, resamples.start
        )

    def _random_labels(self, resamples: range, group: int) -> Job:
        jobs = [
            Job("draw", RandomLabels.of, part, group, self.readings.strata, self.seed)
            for part in even_parts(resamples, self._n_draw_jobs)
        ]
        return reduce_in_order("draw", RandomLabels.join, jobs)

    @cached_property
    def _n_draw_jobs(self) -> int:
        n_subjects = int(self.readings.strata.starts[-1])
        most = n_jobs(self.runner, _DRAW_COST * n_subjects, 1)
        return min(most, 1 + n_subjects // _SUBJECTS_FOR_EACH_DRAW_JOB)


def _permuted_batch(
    forms: Forms, sums: list[SubjectSums], scheme: Permutation, weight: float, start: int
) -> Batch:
    curves = scheme.fit(forms, sums)[0]
    return Batch.of(curves.energy, curves, scheme.plan, scheme.group, weight, start)


# --- The multiplier bootstrap: keep the labels, and give each subject a random sign.

WIDENING = 5  # `python -m benchmarks med_validity widening` tries other values
_DIRECTIONS = 1.5  # about so many independent ones make up the statistic's variance


class FromResiduals(Null):
    """A null that takes each group's spread from its own subjects."""

    assumes_exchangeable = False
    fewest_subjects = 20
    fewest_clusters = 8

    @property
    def df(self) -> float:
        """Of the statistic's estimated variance."""
        return _DIRECTIONS * self.readings.units.df()

    @staticmethod
    def widening(subjects: np.ndarray) -> np.ndarray:
        # Signs do not reproduce the error in a spread that few subjects gave: t against normal.
        return 1 + WIDENING / np.maximum(subjects.min(axis=0), 2)


class BootstrapNull(FromResiduals, ResampledNull):
    resamples_are = "bootstrap resamples"
    needs_moments = True

    def batch(self, resamples: range, group: int, weight: float, exact: bool) -> Job:
        signs = Job("draw", Signs, resamples, self.seed)
        scales = np.ones(len(resamples))
        if not self.readings.is_plain:  # clusters and weights may leave few units to go by
            scales = scale_draws(self.seed, resamples, self.df)
        given = *self._around_observed[group], scales, weight, resamples.start
        return self.fit(_signed_batch, signs, *given)

    @cached_property
    def _around_observed(self) -> dict[int, tuple[Bootstrap, np.ndarray, GCurves]]:
        """The bootstrap's weights come from the observed fit, and its centre from those."""
        schemes, curves = self.observed_fits()
        positive = Job("draw", Signs, range(1), 0)
        jobs = [self.fit(_expectation, positive, replace(s, centring=True)) for s in schemes]
        fits = zip(schemes, self.runner.run("centre", jobs), curves, strict=True)
        return dict(zip(self.contrasts, fits, strict=True))


def _observed_fit(
    forms: Forms, sums: list[SubjectSums], scheme: Permutation
) -> tuple[Bootstrap, GCurves]:
    curves, x, y = scheme.fit(forms, sums)
    return Bootstrap.around(scheme.plan, scheme.group, x, y), curves


def _expectation(forms: Forms, sums: list[SubjectSums], scheme: Bootstrap) -> np.ndarray:
    return scheme.expectation(forms, sums)


def _signed_batch(
    forms: Forms,
    sums: list[SubjectSums],
    scheme: Bootstrap,
    expectation: np.ndarray,
    observed: GCurves,
    scales: np.ndarray,
    weight: float,
    start: int,
) -> Batch:
    energy = scheme.uncentred(forms, sums) * scales - expectation
    if start == 0:
        energy[:, 0] = observed.energy[:, 0]
    return Batch.of(energy, observed, scheme.plan, scheme.group, weight, start)


# --- The limit of that bootstrap: a mixture of chi-squares.


class AsymptoticNull(FromResiduals):
    resamples_are = "draws of the asymptotic null"

    def curves(self, slabs: Slabs) -> AsymptoticCurves:
        plan, readings, (schemes, curves) = self.plan, self.readings, self.observed_fits()
        parts = zip(curves, self.contrasts.items(), strict=True)
        observed = add_batches(*(Batch.of(own.energy, own, plan, *of, 0) for own, of in parts))
        places, coarse = plan.coarse()
        knots = knots_of(slabs.quantiles(KNOT_LEVELS, self.runner))
        mass = _MASS.run(self.runner, readings.blocks, knots, coarse)
        coefficients = np.array([scheme.coefficients[:, places] for scheme in schemes])
        units = readings.units
        with single_threaded_blas():
            influence = Influence.of(coarse, knots, mass, self.contrasts, coefficients, units.count)
            sums = _UNIT_SUMS.run(self.runner, readings.blocks, influence)
            spectrum = Spectrum.of(sums, units.clustered, self.df)
        *g, thin = observed.observed
        found = observed.energy, np.array(g), thin, plan.weights, False, slabs.centre
        return AsymptoticCurves(*found, plan.grid, places, coarse.weights, spectrum)


def _mass(block: ScratchArray, knots: np.ndarray, plan: Plan) -> np.ndarray:
    def of_run(records: np.ndarray) -> np.ndarray:
        places = places_among(knots, first_values(records))
        return Histograms.of(records, places, places, plan, len(knots)).mass

    return add(*map(of_run, runs_of_subjects(block.load())))


def _unit_sums(block: ScratchArray, influence: Influence) -> UnitSums:
    return influence.sums(block.load())


_MASS = Reduction("features", _mass, add)
_UNIT_SUMS = Reduction("covariance", _unit_sums, add_fields)

RESAMPLED: dict[str, type[ResampledNull]] = {
    "permutation": PermutationNull,
    "bootstrap": BootstrapNull,
}
NULLS: dict[str, type[Null]] = {**RESAMPLED, "asymptotic": AsymptoticNull}
