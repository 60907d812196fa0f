"""When each group was measured, and whether the groups differ in that."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xmed._engines.plan import Plan
from xmed._engines.subject_loops import count_entries
from xmed._engines.windows import entries_in_windows, window_ranges
from xmed._jobs.runner import Runner
from xmed._jobs.scratch import ScratchArray
from xmed._readings.blocks import Readings
from xmed._readings.records import column, subject_bounds
from xmed._readings.strata import Strata

# A difference counts when it is too large for chance and large enough to matter.
_CHANCE = 0.003
_SPARSITY_DIFFERENCE = 0.25  # in the mean of 1/N, relative to everyone's
_TIME_DIFFERENCE = 0.05  # in the mean visit time, as a share of the domain
_SPREAD_DIFFERENCE = 0.04  # in the visits' mean distance from the middle, likewise


@dataclass(frozen=True)
class Design:
    subjects: np.ndarray  # [group, window]
    entries: np.ndarray  # [window]: readings
    outside: np.ndarray  # [group]: readings that are in no window
    mean_time: np.ndarray  # [group]
    visits_differ: bool = False
    times_differ: bool = False

    @property
    def verdict(self) -> str:
        differences = {"visit counts": self.visits_differ, "visit times": self.times_differ}
        found = " and ".join(name for name, differs in differences.items() if differs)
        return f"{found} differ" if found else "similar visits"

    @property
    def differs(self) -> bool:
        return self.visits_differ or self.times_differ


def check_design(readings: Readings, plan: Plan, runner: Runner) -> Design:
    strata = readings.strata if readings.strata.repeats.sum() > 1 else None
    parts = runner.map("design", _describe, readings.blocks, plan, strata)
    group, stratum, features = (np.concatenate([part[i] for part in parts], -1) for i in (1, 2, 3))
    subjects, entries, outside, time_sums = (
        np.sum([getattr(part[0], name) for part in parts], axis=0)
        for name in ("subjects", "entries", "outside", "mean_time")
    )
    del parts
    sizes = readings.groups.subjects
    limits = _SPARSITY_DIFFERENCE * features[0].mean(), _TIME_DIFFERENCE, _SPREAD_DIFFERENCE
    visits, times, spread = (
        _differs(feature, limit, group, sizes, stratum if strata else None)
        for feature, limit in zip(features, limits, strict=True)
    )
    return Design(subjects, entries, outside, time_sums / sizes, visits, times or spread)


def _describe(
    block: ScratchArray, plan: Plan, strata: Strata | None
) -> tuple[Design, np.ndarray, np.ndarray, np.ndarray]:
    """A block's counts; then its subjects' groups, strata, and 1/N, mean time and spread."""
    records = block.load()
    bounds, n_groups, n_windows = subject_bounds(records), len(plan.bandwidths), len(plan.grid)
    group, counts = records["group"][bounds[:-1]], np.diff(bounds)
    times = column(records, "time")
    subjects, entries, outside = [], np.zeros(n_windows, np.int64), []
    for index, bandwidth in enumerate(plan.bandwidths):
        own = times[np.repeat(group == index, counts)]
        first, stop = window_ranges(own, replace(plan, bandwidths=np.array([bandwidth])))
        own_bounds = np.append(0, np.cumsum(counts[group == index]))
        subjects.append(np.diff(count_entries(own_bounds, first, stop, n_windows)))
        entries += entries_in_windows(first, stop, n_windows)
        outside.append(np.count_nonzero(first == stop))

    def by_subject(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, bounds[:-1]) / counts

    span = (plan.grid[-1] - plan.grid[0]) or plan.bandwidths.max()
    place = np.clip((times - plan.grid[0]) / span, 0, 1)
    features = np.array([1 / counts, by_subject(place), by_subject(abs(place - 0.5))], np.float32)
    time_sums = np.bincount(group, by_subject(times), n_groups)
    units = records["subject"][bounds[:-1]]
    stratum = strata.stratum_of(units).astype(np.int32) if strata else np.empty(0, np.int32)
    totals = Design(np.array(subjects), entries, np.array(outside), time_sums)
    return totals, group.astype(np.int8), stratum, features


def _differs(
    feature: np.ndarray,
    limit: float,
    group: np.ndarray,
    sizes: np.ndarray,
    stratum: np.ndarray | None,
) -> bool:
    """Whether the groups' means differ within strata, by an analysis of variance."""
    residual, n_strata = feature.astype(np.float64), 1
    if stratum is None:
        residual -= residual.mean()
    else:
        stratum_sizes = np.bincount(stratum)
        residual -= (np.bincount(stratum, residual) / stratum_sizes)[stratum]
        n_strata = len(stratum_sizes)
    means = np.array([residual[group == index].sum() for index in range(len(sizes))]) / sizes
    if np.ptp(means) <= limit:
        return False
    from scipy.special import chdtrc

    variance = np.einsum("i,i", residual, residual) / (len(residual) - n_strata)
    return bool(chdtrc(len(sizes) - 1, sizes @ means**2 / variance) < _CHANCE)
