"""What a way of drawing the null distribution provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xmed._core.runner import Job, Runner
from xmed._med.arithmetic.estimator import GCurves
from xmed._med.engines.draws import PADDING
from xmed._med.engines.plan import Plan
from xmed._study.blocks import Readings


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
