"""Follow-up that differs between the groups, or that is lopsided over time."""

from __future__ import annotations

import numpy as np

from xmed._core.splitmix import random_words
from xmed._med.arithmetic.defaults import default_bandwidth, default_domain
from xmed._study.arithmetic.sample import SAMPLED_SUBJECTS, Sample

LOPSIDED = 0.5  # below this evenness, the plain mean over time is mostly noise
_CELLS = 400


def sample_each_group(records: np.ndarray, sizes: np.ndarray) -> list[Sample]:
    """A pooled sample may hold too few of a small group to show its follow-up."""
    picked = _picked(records, sizes[records["group"]])
    return [
        Sample.of(picked[picked["group"] == index], min(size, SAMPLED_SUBJECTS))
        for index, size in enumerate(sizes.tolist())
    ]


def sample_pooled(records: np.ndarray, size: int) -> Sample:
    """These records' part of a sample of `size` subjects, whatever their groups."""
    return Sample.of(_picked(records, size), min(size, SAMPLED_SUBJECTS))


def _picked(records: np.ndarray, sizes: np.ndarray | int) -> np.ndarray:
    chance = random_words(np.zeros(1, np.uint64), records["subject"].astype(np.uint64)) / 2.0**64
    return records[chance * sizes < SAMPLED_SUBJECTS]


def group_follow_up(parts: list[Sample], size: int) -> tuple[float, float]:
    """One group's own default domain."""
    sample = Sample.joined(parts, min(SAMPLED_SUBJECTS / size, 1.0))
    return default_domain(sample, np.array([size]))[0]


def common_follow_up(follow_ups: np.ndarray) -> tuple[float, float] | None:
    """What all of the [follow-up, start and stop] share, if anything."""
    start, stop = float(follow_ups[:, 0].max()), float(follow_ups[:, 1].min())
    return (start, stop) if start <= stop else None


def evenness(sample: Sample, sizes: np.ndarray, domain: tuple[float, float]) -> float:
    """The pooled kernel mass's squared mean over its mean square: 1 if follow-up is even.

    It takes the default bandwidth and kernel, so that it describes the cohort and not the settings.
    """
    if domain[0] == domain[1]:
        return 1.0
    reach = default_bandwidth(sample, sizes, domain)[0]
    edges = np.linspace(domain[0] - reach, domain[1] + reach, _CELLS + 1)
    # The odd offset keeps round times off the cells' edges, where a change of unit could move them.
    edges += 0.123 * (edges[1] - edges[0])
    weights = np.histogram(sample.times, edges, weights=sample.weights)[0]
    u = ((edges[1:] + edges[:-1]) / 2 - np.linspace(*domain, 51)[:, None]) / reach
    mass = (np.maximum(1 - u**2, 0) * weights).sum(axis=1)
    return float(mass.mean() ** 2 / np.mean(mass**2)) if mass.any() else 1.0
