"""Even out measurement error, by adding Gaussian noise to the quieter groups' readings."""

import math
from collections.abc import Sequence

import numpy as np

from xmed._core.splitmix import random_words, stream_keys
from xmed._med.arithmetic.noise import Noise
from xmed._study.arithmetic.records import sorted_within_subjects, subject_bounds

_BEYOND_CHANCE = 2.576  # standard errors, which 1% of shuffles exceed


def variances_to_add(noise: Sequence[Noise]) -> np.ndarray:
    """What brings each group up to the noisiest, unless heavy tails could explain the gap."""
    noisiest = max(noise, key=lambda each: each.variance)
    return np.array(
        [(noisiest.variance - each.variance) * _differ(each, noisiest) for each in noise]
    )


def _differ(one: Noise, other: Noise) -> bool:
    """Compare the gap in mean squared differences with its spread over shuffles of the subjects."""
    if one.spread is None or other.spread is None:
        return True
    subjects, pairs, total, pairs_squared, product, total_squared = one.spread + other.spread
    mean, share = total / pairs, one.spread[0] / subjects
    excess = one.spread[2] - mean * one.spread[1]
    squares = max(total_squared - 2 * mean * product + mean**2 * pairs_squared, 0.0)
    deviation = math.sqrt(squares * share * (1 - share) * subjects / (subjects - 1))
    return bool(abs(excess) > _BEYOND_CHANCE * deviation)


def with_noise(records: np.ndarray, variances: np.ndarray, seed: int) -> np.ndarray:
    """A copy of the records with noise of `variances[group]` added."""
    from scipy.special import ndtri

    records = records.copy()
    bounds = subject_bounds(records)
    # A reading's noise depends on its subject and its rank there, so not on rows or chunks.
    rank = np.arange(len(records)) - np.repeat(bounds[:-1], np.diff(bounds))
    words = random_words(stream_keys(seed, "noise", records["subject"]), rank.astype(np.uint64))
    uniform = ((words >> np.uint64(12)) + 0.5) / 2.0**52
    records["value"][:, 0] += np.sqrt(variances)[records["group"]] * ndtri(uniform)
    return sorted_within_subjects(records)
