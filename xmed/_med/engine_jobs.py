"""The jobs that each engine needs to get a batch's pair sums."""

from __future__ import annotations

import math
from functools import partial
from typing import Protocol

import numpy as np

from xmed._core.blas import single_threaded_blas
from xmed._core.errors import InputError
from xmed._core.options import get_option
from xmed._core.runner import Job, reduce_in_order
from xmed._core.scratch import ScratchArray
from xmed._med.engines.draws import Draw
from xmed._med.engines.forms import Forms, Weighting, add_by_name
from xmed._med.engines.pairs import pair_blocks
from xmed._med.engines.plan import Plan
from xmed._med.engines.subject_terms import moments_type, with_moments
from xmed._med.engines.sweep import SlabSums, merge_slabs, sweep_slab
from xmed._med.engines.windows import most_windows
from xmed._med.slabs import Slabs, sort_into_slabs
from xmed._study.arithmetic.records import reordered
from xmed._study.blocks import Readings, block_size
from xmed._study.workspace import Workspace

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
    size = block_size(len(readings), work.runner.threads, record.itemsize)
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
