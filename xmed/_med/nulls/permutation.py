"""The paper's null: deal the group labels out again, within strata."""

from __future__ import annotations

from functools import cached_property

from xmed._core.runner import Job, reduce_in_order
from xmed._med.arithmetic.permutation import Permutation
from xmed._med.arithmetic.scheme import SubjectSums
from xmed._med.engines.draws import EverySplit, RandomLabels
from xmed._med.engines.forms import Forms
from xmed._med.nulls.base import Batch, Null, even_parts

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
        return self.fit(_batch, labels, Permutation(self.plan, group), weight, resamples.start)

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


def _batch(
    forms: Forms, sums: list[SubjectSums], scheme: Permutation, weight: float, start: int
) -> Batch:
    curves = scheme.fit(forms, sums)[0]
    return Batch.of(curves.energy, curves, scheme.plan, scheme.group, weight, start)
