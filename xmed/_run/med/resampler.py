"""The energy curve of every resample: draws, pair sums and fits as one graph of jobs."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from xmed._engines.draws import (
    PADDING,
    Draw,
    EverySplit,
    Observed,
    RandomLabels,
    Signs,
    count_large,
)
from xmed._engines.forms import Forms
from xmed._jobs.runner import Job, Runner, reduce_in_order
from xmed._jobs.scratch import ScratchArray
from xmed._options import get_option
from xmed._readings.blocks import Readings
from xmed._readings.strata import by_size
from xmed._run.med.engines import Engine
from xmed._run.med.settings import Settings
from xmed._stats.med.bootstrap import Bootstrap
from xmed._stats.med.estimator import Curves
from xmed._stats.med.permutation import Permutation
from xmed._stats.med.plan import Plan
from xmed._stats.med.scheme import Scheme, SubjectSums, add_subject_sums, sum_subjects

_MOST_IN_BATCH = 1024
_MOST_IN_CHECKPOINTED_BATCH = 256
_FEWEST_IN_BATCH = 128
_MOST_CELLS = 2**18  # windows x resamples in a job's result
_MOST_LIMITS = 2**22  # strata x resamples in a draw
_MOST_JOBS_IN_WAVE = 4000
_SUBJECTS_FOR_EACH_DRAW_JOB = 5000
_SHORT_JOBS_FOR_EACH_THREAD = 12
_SHORT_JOB = 100_000  # readings, at least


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


def contrasts(sizes: np.ndarray) -> dict[int, float]:
    """The groups that are each compared with the rest, and their weights in the statistic.

    The weights make it the between-group part of the energy dispersion (Rizzo & Szekely, 2010).
    """
    if len(sizes) == 2:  # the smaller is summed, so that it is never a small difference
        return {int(by_size(sizes)[0]): 1.0}
    shares = sizes / sizes.sum()
    weights = shares * (1 - shares) ** 2
    return dict(enumerate((weights / weights.sum()).tolist()))


class Resampler:
    def __init__(
        self, readings: Readings, plan: Plan, engine: Engine, settings: Settings, runner: Runner
    ) -> None:
        self.readings, self.plan, self.engine, self.runner = readings, plan, engine, runner
        self.settings = settings
        self.threads = runner.threads  # on a cluster, each look is a call to the scheduler
        self.contrasts = contrasts(readings.groups.subjects)
        # Short jobs fill the time in which some threads would wait for the last slab.
        share = max(len(readings) // (_SHORT_JOBS_FOR_EACH_THREAD * self.threads), _SHORT_JOB)
        self.blocks = readings.blocks if self.threads == 1 else readings.split(share)
        splits = None
        if settings.method == "permutation":
            splits = readings.strata.count_splits(settings.n_resamples)
        self.exact = splits is not None
        self.n_resamples = splits or settings.n_resamples

    def run(self, ranges: Sequence[range]) -> Iterator[Batch]:
        """The resamples in these ranges, in order, as they finish."""
        batches = [batch for resamples in ranges for batch in self._split(resamples)]
        if not batches:
            return
        jobs_in_wave = 4 * self.threads if self.settings.checkpoint else _MOST_JOBS_IN_WAVE
        step = max(1, jobs_in_wave // self._jobs_in_batch)
        starts = range(0, len(batches), step)
        waves = ([self._batch(each) for each in batches[at : at + step]] for at in starts)
        for results in self.runner.run_waves("resample", waves, len(starts)):
            yield from results

    @property
    def _jobs_in_batch(self) -> int:
        return len(self.contrasts) * (self.engine.n_jobs + len(self.blocks))

    def _split(self, resamples: range) -> list[range]:
        size = get_option("batch_size")
        if size is None:
            cells = len(self.plan.grid) * Permutation(self.plan, 0).n_sets
            batches_for_threads = -(-self.threads // self._jobs_in_batch)
            most = min(
                _MOST_IN_CHECKPOINTED_BATCH if self.settings.checkpoint else _MOST_IN_BATCH,
                max(-(-len(resamples) // batches_for_threads), _FEWEST_IN_BATCH),
                _MOST_CELLS // cells,
                _MOST_LIMITS // max(count_large(self.readings.strata), 1),
            )
            return even_parts(resamples, -(-len(resamples) // max(most, PADDING)))
        return [resamples[at : at + size] for at in range(0, len(resamples), size)]

    def _batch(self, resamples: range) -> Job:
        jobs = []
        for group, weight in self.contrasts.items():
            if self.settings.method == "bootstrap":
                signs = Job("draw", Signs, resamples, self.settings.seed)
                scheme, expectation, observed = self._bootstraps[group]
                fitting = (scheme, expectation, observed, weight, resamples.start)
                jobs.append(self._fit(_bootstrap_batch, signs, *fitting))
            else:
                labels, relabelled = self._labels(resamples, group), Permutation(self.plan, group)
                jobs.append(self._fit(_permuted_batch, labels, relabelled, weight, resamples.start))
        return reduce_in_order("merge", _add_batches, jobs)

    def _labels(self, resamples: range, group: int) -> Job:
        strata = self.readings.strata
        if self.exact:
            return Job("draw", EverySplit.of, resamples, group, strata)
        n_jobs = min(self.threads, 1 + strata.starts[-1] // _SUBJECTS_FOR_EACH_DRAW_JOB)
        jobs = [
            Job("draw", RandomLabels.of, part, group, strata, self.settings.seed)
            for part in even_parts(resamples, n_jobs)
        ]
        return reduce_in_order("draw", RandomLabels.join, jobs)

    def _fit(self, fit: Callable[..., Any], draw: Job, scheme: Scheme, *arguments: Any) -> Job:
        """The job `fit(forms, subject sums, scheme, *arguments)`."""
        sums = [
            Job("subject-terms", _sum_block, block, scheme, needs=[draw]) for block in self.blocks
        ]
        needs = [self.engine.forms(scheme, draw), reduce_in_order("merge", add_subject_sums, sums)]
        return Job("fit", fit, scheme, *arguments, needs=needs)

    @cached_property
    def _bootstraps(self) -> dict[int, tuple[Bootstrap, np.ndarray, Curves]]:
        """The bootstrap's weights come from the observed fit, and its centre from those."""
        jobs = [
            self._fit(_observed_fit, Job("draw", Observed, group), Permutation(self.plan, group))
            for group in self.contrasts
        ]
        schemes, curves = zip(*self.runner.run("observed", jobs), strict=True)
        positive = Job("draw", Signs, range(1), 0)
        jobs = [self._fit(_expectation, positive, replace(s, centring=True)) for s in schemes]
        fits = zip(schemes, self.runner.run("centre", jobs), curves, strict=True)
        return dict(zip(self.contrasts, fits, strict=True))


def even_parts(resamples: range, n_parts: int) -> list[range]:
    size = -(-len(resamples) // (n_parts * PADDING)) * PADDING
    return [resamples[at : at + size] for at in range(0, len(resamples), size)]


def _sum_block(draw: Draw, block: ScratchArray, scheme: Scheme) -> SubjectSums:
    return sum_subjects(block.load(), scheme, draw)


def _permuted_batch(
    forms: Forms, sums: SubjectSums, scheme: Permutation, weight: float, start: int
) -> Batch:
    curves = scheme.fit(forms, sums)[0]
    return _weighted_batch(curves.energy, curves, scheme, weight, start)


def _observed_fit(forms: Forms, sums: SubjectSums, scheme: Permutation) -> tuple[Bootstrap, Curves]:
    curves, x, y = scheme.fit(forms, sums)
    return Bootstrap.around(scheme.plan, scheme.group, x, y), curves


def _expectation(forms: Forms, sums: SubjectSums, scheme: Bootstrap) -> np.ndarray:
    return scheme.expectation(forms, sums)


def _bootstrap_batch(
    forms: Forms,
    sums: SubjectSums,
    scheme: Bootstrap,
    expectation: np.ndarray,
    observed: Curves,
    weight: float,
    start: int,
) -> Batch:
    energy = scheme.uncentred(forms, sums) - expectation
    if start == 0:
        energy[:, 0] = observed.energy[:, 0]
    return _weighted_batch(energy, observed, scheme, weight, start)


def _weighted_batch(
    energy: np.ndarray, curves: Curves, scheme: Permutation | Bootstrap, weight: float, start: int
) -> Batch:
    within = [curves.g2, curves.g3]
    if len(scheme.plan.bandwidths) == 2 and scheme.group == 1:  # G2 is the first group's
        within.reverse()
    observed = np.array([each[:, 0] for each in (curves.g1, *within, ~curves.filled)])
    return Batch(start, weight * energy.T, weight * observed * (start == 0))


def _add_batches(*parts: Batch) -> Batch:
    energy = np.sum([part.energy for part in parts], axis=0)
    return Batch(parts[0].start, energy, np.sum([part.observed for part in parts], axis=0))
