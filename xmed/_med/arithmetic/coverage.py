"""What each window holds: how many subjects, how much weight, and whether each group is near."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xmed._med.engines.plan import Plan
from xmed._med.engines.subject_terms import tiles
from xmed._med.engines.windows import (
    Windows,
    entries_in_windows,
    subjects_in_windows,
    window_ranges,
)
from xmed._study.arithmetic.records import column, subject_bounds
from xmed._study.arithmetic.stretches import lasting_runs

_NEAR = 0.1  # of a bandwidth, which is half a step of the default grid


@dataclass(frozen=True)
class Coverage:
    subjects: np.ndarray  # [group, window]
    entries: np.ndarray  # [window]: readings
    outside: np.ndarray  # [group]: readings that are in no window
    previous: np.ndarray  # [group, window]: the time of the group's last reading before it
    following: np.ndarray  # and of the first at or after it

    @classmethod
    def of(cls, records: np.ndarray, plan: Plan) -> Coverage:
        bounds, times = subject_bounds(records), column(records, "time")
        group, counts, n_windows = records["group"][bounds[:-1]], np.diff(bounds), len(plan.grid)
        entries = np.zeros(n_windows, np.int64)
        subjects, outside, previous, following = [], [], [], []
        for index, bandwidth in enumerate(plan.bandwidths):
            own = times[np.repeat(group == index, counts)]
            first, stop = window_ranges(own, replace(plan, bandwidths=np.array([bandwidth])))
            own_bounds = np.append(0, np.cumsum(counts[group == index]))
            subjects.append(subjects_in_windows(own_bounds, first, stop, n_windows))
            entries += entries_in_windows(first, stop, n_windows)
            outside.append(np.count_nonzero(first == stop))
            ordered = np.concatenate([[-np.inf], np.sort(own), [np.inf]])
            places = np.searchsorted(ordered, plan.grid)
            previous.append(ordered[places - 1])
            following.append(ordered[places])
        return cls(np.array(subjects), entries, *map(np.array, (outside, previous, following)))

    @classmethod
    def merged(cls, blocks: Sequence[Coverage]) -> Coverage:
        return cls(
            np.sum([block.subjects for block in blocks], axis=0),
            np.sum([block.entries for block in blocks], axis=0),
            np.sum([block.outside for block in blocks], axis=0),
            np.max([block.previous for block in blocks], axis=0),
            np.min([block.following for block in blocks], axis=0),
        )

    def observed(self, plan: Plan) -> np.ndarray:
        """For each grid time, whether every group has a reading at it or on both sides of it."""
        before, after = abs(plan.grid - [self.previous, self.following]) / plan.bandwidths[:, None]
        at_it = np.minimum(before, after) <= _NEAR * (1 + 1e-6)
        return (at_it | (before + after <= 1 + 1e-6)).all(axis=0)

    def stretches(
        self, plan: Plan, differs: np.ndarray, energy: np.ndarray
    ) -> list[tuple[float, float]]:
        """The lasting runs of grid times at which the groups differ, from one visit to another.

        A grid time between scheduled visits says nothing of its own, so it neither ends a stretch
        nor breaks one.
        """
        grid = plan.grid
        earlier = grid - self.previous < self.following - grid
        nearest = np.where(earlier, self.previous, self.following)
        scheduled = np.ptp(nearest, axis=0) == 0
        reach = np.gradient(grid) / 2 if len(grid) > 1 else np.inf
        reach = np.maximum(reach, _NEAR * plan.bandwidths[:, None] * ~scheduled)
        near = abs(nearest - grid) <= reach * (1 + 1e-6)
        kept = near.any(axis=0)
        # Past a group's first or last reading, that reading's time stands in.
        first = np.where(np.isinf(self.previous), self.following, -np.inf).max(axis=0)
        last = np.where(np.isinf(self.following), self.previous, np.inf).min(axis=0)
        times = np.where(scheduled, nearest[0], grid.clip(first, last))[kept].clip(*grid[[0, -1]])
        size, all_seen = np.where(self.observed(plan), energy, np.nan)[kept], near.all(axis=0)[kept]
        found = []
        # The energy grows as the square of a small shift, so a quarter of it is half the shift.
        for start, stop in lasting_runs(differs[kept], size, 1 / 4):
            own = slice(start, stop + 1)
            ends = times[own][all_seen[own]] if all_seen[own].any() else times[own]
            found.append((float(ends[0]), float(ends[-1])))
        return found


def pooled_mass(records: np.ndarray, plan: Plan) -> np.ndarray:
    """The sum of k over all groups in each window, at one bandwidth so that labels play no part."""
    widths, mass = np.full_like(plan.bandwidths, plan.bandwidths.max()), np.zeros(len(plan.grid))
    for tile, _ in tiles(records, plan):
        windows = Windows.of(tile, plan, widths)
        mass += np.bincount(windows.window_of_entries(), windows.k, len(mass))
    return mass
