"""One comparison of groups, from its readings to its null curves."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from xmed._core.errors import InputError, NotTestableError
from xmed._core.jobs import Job, Runner, reduce_in_order, single_threaded_blas
from xmed._core.options import get_option
from xmed._core.plans import block_size
from xmed._core.scratch import Scratch, ScratchArray
from xmed._med.arithmetic import quantiles
from xmed._med.arithmetic.defaults import Coverage
from xmed._med.arithmetic.estimator import (
    Permutation,
    Scheme,
    SubjectSums,
    add_subject_sums,
    sum_subjects,
)
from xmed._med.arithmetic.inference import NullCurves
from xmed._med.arithmetic.records import reordered
from xmed._med.checkpoint import Checkpoint
from xmed._med.engines.draws import PADDING, Draw, by_size, count_large
from xmed._med.engines.pairs import pair_blocks
from xmed._med.engines.subjects import moments_type, with_moments
from xmed._med.engines.sweep import SlabSums, merge_slabs, sweep_slab
from xmed._med.engines.windows import Forms, Plan, Weighting, add_by_name, most_windows
from xmed._med.nulls import RESAMPLED, AsymptoticNull, Batch, add_batches, even_parts, gaps
from xmed._med.readings import Pair, Readings, Slabs, sort_into_slabs
from xmed._med.settings import MedSettings
from xmed._study.columns import Workspace


@dataclass(frozen=True)
class PreparedTest:
    """Readings that are ready to be resampled."""

    readings: Readings
    plan: Plan
    settings: MedSettings
    coverage: Coverage
    slabs: Slabs | None  # None for a joint outcome, whose values have no order
    runner: Runner

    @classmethod
    def of(
        cls,
        readings: Readings,
        plan: Plan,
        settings: MedSettings,
        work: Workspace,
        slabs: Slabs | None = None,
    ) -> PreparedTest:
        coverage = Coverage.merged(readings.map(work.runner, "windows", Coverage.of, plan))
        _require_filled_window(coverage, plan, readings.groups.name)
        if settings.engine != "sweep":
            passes = len(contrasts(readings)) * Permutation(plan, 0).n_sets
            in_windows = coverage.subjects.sum(axis=0), coverage.entries
            n_resamples = 1 if settings.null is AsymptoticNull else settings.n_resamples
            require_affordable_pairs(*in_windows, readings.n_outcomes, n_resamples, passes)
        if slabs is None and readings.n_outcomes == 1:
            slabs = make_slabs(readings, plan, work, _slabs_carry_moments(settings))
        return cls(readings, plan, settings, coverage, slabs, work.runner)

    def __len__(self) -> int:
        return len(self.readings)

    @property
    def arrays(self) -> list[ScratchArray]:
        """The scratch data that it works on."""
        return self.readings.blocks + (self.slabs.arrays if self.slabs else [])

    def kept_in(self, scratch: Scratch) -> PreparedTest:
        """The same, with its data where later jobs can reach it."""

        def copied(arrays: list[ScratchArray]) -> list[ScratchArray]:
            return [scratch.put(array.load()) for array in arrays]

        readings = replace(self.readings, blocks=copied(self.readings.blocks))
        slabs = self.slabs and replace(self.slabs, arrays=copied(self.slabs.arrays))
        return replace(self, readings=readings, slabs=slabs)

    def slabs_of(self, pair: Pair, plan: Plan) -> Slabs | None:
        """A pair's part of the sorted readings, unless what they carry is for another plan."""
        same_plan = np.array_equal(plan.grid, self.plan.grid)
        if self.slabs is None or (_slabs_carry_moments(self.settings) and not same_plan):
            return None
        return replace(self.slabs, arrays=pair.records(self.slabs.arrays))

    def _fitter(self) -> Fitter:
        engine: Engine = (
            SweepEngine(self.slabs)
            if self.settings.engine == "sweep" and self.slabs
            else PairsEngine(self.readings, self.plan, self.settings.null.needs_moments)
        )
        return Fitter(self.readings, engine, self.runner)

    def resampler(self) -> Resampler:
        return Resampler(self.readings, self.plan, self._fitter(), self.settings, self.runner)

    def null_curves(self, checkpoint: Checkpoint | None = None, part: str = "test") -> NullCurves:
        """All the resamples, computing only those that the checkpoint lacks."""
        if self.settings.null is AsymptoticNull and self.slabs:
            given = self.readings, self.plan, contrasts(self.readings), self.settings.seed
            return AsymptoticNull(*given, self.runner, self._fitter().fit).curves(self.slabs)
        resampler = self.resampler()
        part += "-exact" * resampler.exact
        batches = checkpoint.batches(part) if checkpoint else []
        total = 1 + resampler.n_resamples
        done = [range(batch.start, batch.stop) for batch in batches]
        for batch in resampler.run(gaps(range(total), done)):
            if checkpoint:
                checkpoint.save(part, batch)
            batches.append(batch)
        return self.assemble(batches, total, resampler.exact)

    def assemble(self, batches: list[Batch], total: int, exact: bool) -> NullCurves:
        energy = np.empty((total, len(self.plan.grid)))
        for batch in batches:
            energy[batch.start : batch.stop] = batch.energy[: max(total - batch.start, 0)]
        observed = next(batch.observed for batch in batches if batch.start == 0)
        centre = self.slabs.centre if self.slabs else 0.0
        return NullCurves(energy, observed[:3], observed[3], self.plan.weights, exact, centre)

    def quantile_curves(self, shown: Readings, work: Workspace) -> np.ndarray | None:
        """[group, level, window] of `shown`, which are these readings with any trend left in."""
        if self.slabs is None:
            return None
        slabs = self.slabs if shown is self.readings else make_slabs(shown, self.plan, work, False)
        weights = self.runner.map("quantiles", _slab_weights, slabs.arrays, self.plan)
        targeted = zip(slabs.arrays, quantiles.slab_targets(weights), strict=True)
        found = np.min(self.runner.map("quantiles", _slab_quantiles, targeted, self.plan), axis=0)
        return np.where(self.coverage.subjects[..., None] >= 2, found, np.nan).swapaxes(1, 2)


def _slabs_carry_moments(settings: MedSettings) -> bool:
    return settings.null.needs_moments and settings.engine == "sweep"


def _require_filled_window(coverage: Coverage, plan: Plan, group_name: str) -> None:
    subjects = coverage.subjects
    if not ((subjects >= 2) & (subjects.sum(axis=0) - subjects >= 2)).any():
        raise NotTestableError(
            f"At no grid time from {plan.grid[0]:g} to {plan.grid[-1]:g} do two groups of "
            f"{group_name!r} each have two subjects within the bandwidth "
            f"({plan.bandwidths.min():g}): they do not overlap in time there. Widen "
            "the bandwidth, which is in the data's time unit, or choose another domain."
        )


def _slab_weights(slab: ScratchArray, plan: Plan) -> np.ndarray:
    return quantiles.slab_weights(slab.load(), plan)


def _slab_quantiles(targeted: tuple[ScratchArray, np.ndarray], plan: Plan) -> np.ndarray:
    return quantiles.slab_quantiles(targeted[0].load(), plan, targeted[1])


# --- The energy curve of every resample: draws, pair sums and fits as one graph of jobs.

_MOST_IN_BATCH = 1024
_MOST_IN_CHECKPOINTED_BATCH = 256
_FEWEST_IN_BATCH = 128
_MOST_CELLS = 2**18  # windows x resamples in a job's result
_MOST_LIMITS = 2**22  # strata x resamples in a draw
_MOST_JOBS_IN_WAVE = 4000
_SHORT_JOBS_FOR_EACH_THREAD = 12
_SHORT_JOB = 100_000  # readings, at least


def contrasts(readings: Readings) -> dict[int, float]:
    """The groups that are each compared with the rest, and their weights in the statistic.

    The weights make it the between-group part of the energy dispersion (Rizzo & Szekely, 2010).
    """
    sizes, mass = readings.groups.subjects, readings.units.weights[1]
    if len(sizes) == 2:  # the smaller is summed, so that it is never a small difference
        return {int(by_size(mass if mass.max() > 10 * mass.min() else sizes)[0]): 1.0}
    shares = sizes / sizes.sum()
    weights = shares * (1 - shares) ** 2
    return dict(enumerate((weights / weights.sum()).tolist()))


class Fitter:
    """Builds the jobs that fit the curves under a batch of resamples."""

    def __init__(self, readings: Readings, engine: Engine, runner: Runner) -> None:
        # Short jobs fill the time in which some threads would wait for the last slab.
        share = max(len(readings) // (_SHORT_JOBS_FOR_EACH_THREAD * runner.threads), _SHORT_JOB)
        self.blocks = (
            readings.split(share) if runner.threads > 1 and not runner.client else readings.blocks
        )
        self.engine = engine

    @property
    def n_jobs(self) -> int:
        return self.engine.n_jobs + len(self.blocks)

    def fit(self, fit: Callable[..., Any], draw: Job, scheme: Scheme, *arguments: Any) -> Job:
        """The job `fit(forms, subject sums, scheme, *arguments)`."""
        sums = [
            Job("subject-terms", _sum_block, block, scheme, needs=[draw]) for block in self.blocks
        ]
        needs = [self.engine.forms(scheme, draw), reduce_in_order("merge", add_subject_sums, sums)]
        return Job("fit", fit, scheme, *arguments, needs=needs)


class Resampler:
    def __init__(
        self, readings: Readings, plan: Plan, fitter: Fitter, settings: MedSettings, runner: Runner
    ) -> None:
        self.readings, self.plan, self.fitter, self.runner = readings, plan, fitter, runner
        self.settings = settings
        self.threads = runner.threads
        self.contrasts = contrasts(readings)
        self.null = RESAMPLED[settings.method](
            readings, plan, self.contrasts, settings.seed, runner, fitter.fit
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
        return len(self.contrasts) * self.fitter.n_jobs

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
        return reduce_in_order("merge", add_batches, jobs)


def _sum_block(draw: Draw, block: ScratchArray, scheme: Scheme) -> list[SubjectSums]:
    return sum_subjects(block.load(), scheme, draw)


# --- The jobs that each engine needs to get a batch's pair sums.

_PAIR_BLOCK_ENTRIES = 1_000_000
_PAIR_BLOCK_SUBJECTS = 256, 1024
_FLOPS_FOR_EACH_SECOND = 2e10  # of one core, roughly


class Engine(Protocol):
    @property
    def n_jobs(self) -> int: ...

    def forms(self, scheme: Weighting, draw: Job) -> Job:
        """A job whose result is the Forms of the batch that `draw` gives."""


def make_slabs(readings: Readings, plan: Plan, work: Workspace, moments: bool) -> Slabs:
    record = readings.blocks[0].dtype
    if moments:
        record = moments_type(record, plan)
    size = block_size(len(readings), work.runner, record.itemsize)
    return sort_into_slabs(
        readings.split(size) if moments else readings.blocks,
        size,
        work.runner,
        work.scratch(len(readings), record.itemsize),
        partial(with_moments, plan=plan) if moments else reordered,
    )


class SweepEngine:
    """A job for each slab of values, merged in ascending order."""

    def __init__(self, slabs: Slabs) -> None:
        self.slabs = slabs
        self.n_jobs = len(slabs.arrays)

    def forms(self, scheme: Weighting, draw: Job) -> Job:
        jobs = [
            Job("sweep", _sweep, slab, self.slabs.centre, scheme, needs=[draw])
            for slab in self.slabs.arrays
        ]
        return Job("merge", _forms_of, needs=[reduce_in_order("merge", merge_slabs, jobs)])


def _sweep(draw: Draw, slab: ScratchArray, centre: float, scheme: Weighting) -> SlabSums:
    return sweep_slab(slab.load(), centre, scheme, draw)


def _forms_of(sums: SlabSums) -> Forms:
    return sums.forms


class PairsEngine:
    """A job for each pair of blocks of subjects, added up."""

    def __init__(self, readings: Readings, plan: Plan, moments: bool) -> None:
        fewest, most = _PAIR_BLOCK_SUBJECTS
        n_subjects = int(readings.groups.subjects.sum())
        self.blocks = readings.split(
            get_option("block_size") or max(_PAIR_BLOCK_ENTRIES // most_windows(plan), 1),
            min(max(n_subjects // 16, fewest), most),
        )
        self.moments = moments
        self.n_jobs = math.comb(len(self.blocks) + 1, 2)

    def forms(self, scheme: Weighting, draw: Job) -> Job:
        jobs = [
            Job("pairs", _pairs, left, right, self.moments, scheme, needs=[draw])
            for index, left in enumerate(self.blocks)
            for right in (None, *self.blocks[index + 1 :])
        ]
        return reduce_in_order("merge", add_by_name, jobs)


def _pairs(
    draw: Draw,
    left: ScratchArray,
    right: ScratchArray | None,
    moments: bool,
    scheme: Weighting,
) -> Forms:
    def load(block: ScratchArray) -> np.ndarray:
        records = block.load()
        return with_moments(records, np.arange(len(records)), scheme.plan) if moments else records

    with single_threaded_blas():
        return pair_blocks(load(left), None if right is None else load(right), scheme, draw)


def require_affordable_pairs(
    subjects: np.ndarray, entries: np.ndarray, n_outcomes: int, n_resamples: int, passes: int
) -> None:
    """Refuse quadratic work past the limit. The arrays count what is in each window."""
    distances = (6 + 1.5 * n_outcomes) * np.square(entries, dtype=float).sum()
    products = 2 * n_resamples * np.square(subjects, dtype=float).sum()
    work = passes * (products + distances * math.ceil(n_resamples / 1024))
    limit = get_option("pairs_limit")
    if work > limit:
        raise InputError(
            f"The pairs engine would need about {work:.1e} floating-point operations (some "
            f"{work / _FLOPS_FOR_EACH_SECOND / 3600:.2g} core-hours), and its limit is "
            f"{limit:.1e}. For one outcome, med_test's default engine='sweep' gives the same "
            "answer in linear time. Otherwise use fewer subjects or resamples, or raise the "
            "limit with --pairs-limit or xmed.set_options(pairs_limit=...)."
        )
