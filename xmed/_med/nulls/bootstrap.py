"""The multiplier bootstrap: keep the labels, and give each subject a random sign."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from xmed._core.errors import InputError
from xmed._core.runner import Job
from xmed._med.arithmetic.bootstrap import Bootstrap
from xmed._med.arithmetic.estimator import GCurves
from xmed._med.arithmetic.permutation import Permutation
from xmed._med.arithmetic.scheme import SubjectSums
from xmed._med.engines.draws import Observed, Signs
from xmed._med.engines.forms import Forms
from xmed._med.nulls.base import Batch, Null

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
        return self.fit(_batch, signs, *self._around_observed[group], weight, resamples.start)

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


def _batch(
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
