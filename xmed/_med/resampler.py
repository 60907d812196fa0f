"""The energy curve of every resample: draws, pair sums and fits as one graph of jobs."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from xmed._core.options import get_option
from xmed._core.runner import Job, Runner, reduce_in_order
from xmed._core.scratch import ScratchArray
from xmed._med.arithmetic.permutation import Permutation
from xmed._med.arithmetic.scheme import Scheme, SubjectSums, add_subject_sums, sum_subjects
from xmed._med.engine_jobs import Engine
from xmed._med.engines.draws import PADDING, Draw, count_large
from xmed._med.engines.plan import Plan
from xmed._med.nulls import NULLS
from xmed._med.nulls.base import Batch, even_parts
from xmed._med.settings import MedSettings
from xmed._study.arithmetic.strata import by_size
from xmed._study.blocks import Readings

_MOST_IN_BATCH = 1024
_MOST_IN_CHECKPOINTED_BATCH = 256
_FEWEST_IN_BATCH = 128
_MOST_CELLS = 2**18  # windows x resamples in a job's result
_MOST_LIMITS = 2**22  # strata x resamples in a draw
_MOST_JOBS_IN_WAVE = 4000
_SHORT_JOBS_FOR_EACH_THREAD = 12
_SHORT_JOB = 100_000  # readings, at least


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
        self, readings: Readings, plan: Plan, engine: Engine, settings: MedSettings, runner: Runner
    ) -> None:
        self.readings, self.plan, self.engine, self.runner = readings, plan, engine, runner
        self.settings = settings
        self.threads = runner.threads  # on a cluster, each look is a call to the scheduler
        self.contrasts = contrasts(readings.groups.subjects)
        # Short jobs fill the time in which some threads would wait for the last slab.
        share = max(len(readings) // (_SHORT_JOBS_FOR_EACH_THREAD * self.threads), _SHORT_JOB)
        self.blocks = readings.blocks if self.threads == 1 else readings.split(share)
        self.null = NULLS[settings.method](
            readings, plan, list(self.contrasts), settings.seed, runner, self._fit
        )
        splits = self.null.count_all(settings.n_resamples)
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
        jobs = [self.null.batch(resamples, *each, self.exact) for each in self.contrasts.items()]
        return reduce_in_order("merge", _add_batches, jobs)

    def _fit(self, fit: Callable[..., Any], draw: Job, scheme: Scheme, *arguments: Any) -> Job:
        """The job `fit(forms, subject sums, scheme, *arguments)`."""
        sums = [
            Job("subject-terms", _sum_block, block, scheme, needs=[draw]) for block in self.blocks
        ]
        needs = [self.engine.forms(scheme, draw), reduce_in_order("merge", add_subject_sums, sums)]
        return Job("fit", fit, scheme, *arguments, needs=needs)


def _sum_block(draw: Draw, block: ScratchArray, scheme: Scheme) -> list[SubjectSums]:
    return sum_subjects(block.load(), scheme, draw)


def _add_batches(*parts: Batch) -> Batch:
    energy = np.sum([part.energy for part in parts], axis=0)
    return Batch(parts[0].start, energy, np.sum([part.observed for part in parts], axis=0))
