"""The ways of drawing the null distribution."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from xmed._core.errors import InputError
from xmed._core.jobs import Job, Runner, reduce_in_order
from xmed._med.arithmetic.bootstrap import Bootstrap
from xmed._med.arithmetic.estimator import GCurves, Permutation, SubjectSums
from xmed._med.engines.draws import PADDING, EverySplit, Observed, RandomLabels, Signs
from xmed._med.engines.windows import Forms, Plan
from xmed._med.readings import Readings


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


@dataclass
class Null(ABC):
    """The class says what the method assumes; an instance builds one comparison's jobs."""

    resamples_are: ClassVar[str]  # in words, for results
    assumes_exchangeable: ClassVar[bool]
    needs_moments: ClassVar[bool] = False  # each reading must carry its subject's a, b and c
    fewest_subjects: ClassVar[int] = 2  # in a group, for the level to hold

    readings: Readings
    plan: Plan
    groups: list[int]  # each is compared with the rest
    seed: int
    runner: Runner
    # fit(function, draw, scheme, *more) is the job function(forms, subject sums, scheme, *more).
    fit: Callable[..., Job]

    @classmethod
    def check_strata(cls, strata: Sequence[Hashable]) -> None:
        """Refuse strata that the method cannot respect."""
        return None

    @staticmethod
    def widening(subjects: np.ndarray) -> np.ndarray | float:
        """The factor that stretches the band, given the subjects in each [group, window]."""
        return 1.0

    def count_all(self, most: int) -> int | None:
        """The number of different resamples, if it is at most `most` and each is to be used."""
        return None

    @abstractmethod
    def batch(self, resamples: range, group: int, weight: float, exact: bool) -> Job:
        """A job whose result is the Batch of `group` against the rest."""


def even_parts(resamples: range, n_parts: int) -> list[range]:
    size = -(-len(resamples) // (n_parts * PADDING)) * PADDING
    return [resamples[at : at + size] for at in range(0, len(resamples), size)]


# --- The paper's null: deal the group labels out again, within strata.

_SUBJECTS_FOR_EACH_DRAW_JOB = 5000


class PermutationNull(Null):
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
        return min(self.runner.threads, 1 + n_subjects // _SUBJECTS_FOR_EACH_DRAW_JOB)


def _permuted_batch(
    forms: Forms, sums: list[SubjectSums], scheme: Permutation, weight: float, start: int
) -> Batch:
    curves = scheme.fit(forms, sums)[0]
    return Batch.of(curves.energy, curves, scheme.plan, scheme.group, weight, start)


# --- The multiplier bootstrap: keep the labels, and give each subject a random sign.

WIDENING = 5  # `python -m benchmarks med_validity widening` tries other values


class BootstrapNull(Null):
    resamples_are = "bootstrap resamples"
    assumes_exchangeable = False
    needs_moments = True
    fewest_subjects = 20

    @classmethod
    def check_strata(cls, strata: Sequence[Hashable]) -> None:
        if strata:
            raise InputError(
                "Strata restrict permutations, and the bootstrap does not permute. Use strata "
                "with the permutation test, or run the bootstrap on each stratum's subjects."
            )

    @staticmethod
    def widening(subjects: np.ndarray) -> np.ndarray:
        # Signs do not reproduce the error in a spread that few subjects gave: t against normal.
        return 1 + WIDENING / np.maximum(subjects.min(axis=0), 2)

    def batch(self, resamples: range, group: int, weight: float, exact: bool) -> Job:
        signs = Job("draw", Signs, resamples, self.seed)
        return self.fit(
            _signed_batch, signs, *self._around_observed[group], weight, resamples.start
        )

    @cached_property
    def _around_observed(self) -> dict[int, tuple[Bootstrap, np.ndarray, GCurves]]:
        """The bootstrap's weights come from the observed fit, and its centre from those."""
        jobs = [
            self.fit(_observed_fit, Job("draw", Observed, group), Permutation(self.plan, group))
            for group in self.groups
        ]
        schemes, curves = zip(*self.runner.run("observed", jobs), strict=True)
        positive = Job("draw", Signs, range(1), 0)
        jobs = [self.fit(_expectation, positive, replace(s, centring=True)) for s in schemes]
        fits = zip(schemes, self.runner.run("centre", jobs), curves, strict=True)
        return dict(zip(self.groups, fits, strict=True))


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
    weight: float,
    start: int,
) -> Batch:
    energy = scheme.uncentred(forms, sums) - expectation
    if start == 0:
        energy[:, 0] = observed.energy[:, 0]
    return Batch.of(energy, observed, scheme.plan, scheme.group, weight, start)


NULLS: dict[str, type[Null]] = {"permutation": PermutationNull, "bootstrap": BootstrapNull}
