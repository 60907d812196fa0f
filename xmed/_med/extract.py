"""Selected readings as records, numbered for resampling and sorted by value within subjects."""

from __future__ import annotations

from itertools import accumulate, pairwise

import numpy as np

from xmed._core.runner import Runner
from xmed._core.scratch import Scratch, ScratchArray
from xmed._study.arithmetic.records import record_type, sorted_within_subjects
from xmed._study.arithmetic.sample import Sample, sampled
from xmed._study.blocks import Readings
from xmed._study.selection import Block, Selection
from xmed._study.subjects import Subjects

_NUMBERING_TYPE = np.dtype([("subject", "i4"), ("sampled", "?")])


def extract(
    selection: Selection, subjects: Subjects, runner: Runner, scratch: Scratch
) -> tuple[Readings, Sample]:
    """The records, and a sample of them. The selection's own blocks are discarded."""
    used = selection.counts > 0
    numbering = np.zeros(len(used), _NUMBERING_TYPE)
    numbering["subject"], strata = subjects.numbered(used)
    picked = sampled(subjects.by_id(used))
    numbering["sampled"][picked] = True

    cuts = list(accumulate((len(block.subjects) for block in selection.blocks), initial=0))
    stored = scratch.put(numbering[used])
    numbered = zip(selection.blocks, (stored.part(*ends) for ends in pairwise(cuts)), strict=True)
    copies = runner.map("records", _as_records, numbered, len(picked), scratch)
    scratch.discard([array for block in selection.blocks for array in block.arrays])

    blocks, samples, moments = map(list, zip(*copies, strict=True))
    counts = np.split(selection.counts[used], cuts[1:-1])
    scales = _pooled_scales(moments) if selection.blocks[0].carried else np.ones(1)
    readings = Readings(blocks, counts, selection.groups, strata, used, scales)
    return readings, Sample.joined(samples, len(picked) / cuts[-1])


def _as_records(
    numbered: tuple[Block, ScratchArray], n_sampled: int, scratch: Scratch
) -> tuple[ScratchArray, Sample, np.ndarray]:
    """Also, for joint outcomes, each one's count, mean and sum of squared deviations."""
    block, numbering = numbered[0], numbered[1].load()
    subjects, columns = block.subjects.load(), [a.load() for a in (block.values, *block.carried)]
    counts = subjects["count"]
    records = np.empty(len(block.times), record_type(len(columns)))
    records["time"], records["subject"] = block.times.load(), numbering["subject"].repeat(counts)
    for index, values in enumerate(columns):
        records["value"][:, index] = values
    for name in ("count", "group"):
        records[name] = subjects[name].repeat(counts)
    records = sorted_within_subjects(records)
    sample = Sample.of(records[numbering["sampled"].repeat(counts)], n_sampled)
    moments = [(len(c), c.mean(), c.var() * len(c)) for c in columns if block.carried]
    return scratch.put(records), sample, np.array(moments).T


def _pooled_scales(moments: list[np.ndarray]) -> np.ndarray:
    counts, means, squares = np.stack(moments, axis=1)
    mean = np.average(means, weights=counts, axis=0)
    scales = np.sqrt((squares + counts * (means - mean) ** 2).sum(axis=0) / counts.sum(axis=0))
    # A constant outcome adds nothing to any distance, whatever it is divided by.
    return np.where(scales > 0, scales, 1.0)
