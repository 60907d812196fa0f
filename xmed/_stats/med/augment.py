"""Add Gaussian noise to a copy of the quieter groups' readings."""

from dataclasses import replace

import numpy as np

from xmed._compiled.splitmix import random_words, stream_keys
from xmed._jobs.runner import Runner
from xmed._jobs.scratch import Scratch, ScratchArray
from xmed._readings.blocks import Readings
from xmed._readings.records import sorted_within_subjects, subject_bounds


def augment(
    readings: Readings, variances: np.ndarray, seed: int, runner: Runner, scratch: Scratch
) -> Readings:
    """The readings with noise of `variances[group]` added. The old blocks are discarded."""
    if not variances.any():
        return readings
    blocks = runner.map("augment", _add, readings.blocks, np.sqrt(variances), seed, scratch)
    scratch.discard(readings.blocks)
    return replace(readings, blocks=blocks)


def _add(block: ScratchArray, deviations: np.ndarray, seed: int, scratch: Scratch) -> ScratchArray:
    from scipy.special import ndtri

    records = block.load().copy()
    bounds = subject_bounds(records)
    # A reading's noise depends on its subject and its rank there, so not on rows or chunks.
    rank = np.arange(len(records)) - np.repeat(bounds[:-1], np.diff(bounds))
    words = random_words(stream_keys(seed, "noise", records["subject"]), rank.astype(np.uint64))
    uniform = ((words >> np.uint64(12)) + 0.5) / 2.0**52
    records["value"][:, 0] += deviations[records["group"]] * ndtri(uniform)
    return scratch.put(sorted_within_subjects(records))
