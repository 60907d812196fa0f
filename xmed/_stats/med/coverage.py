"""What each window holds: how many subjects, how much weight, and whether each group is near."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xmed._engines.plan import Plan
from xmed._engines.subject_terms import tiles
from xmed._engines.windows import Windows, entries_in_windows, subjects_in_windows, window_ranges
from xmed._readings.records import column, subject_bounds

_NEAR = 0.1  # of a bandwidth, which is half a step of the default grid


@dataclass(frozen=True)
class Coverage:
    subjects: np.ndarray  # [group, window]
    entries: np.ndarray  # [window]: readings
    outside: np.ndarray  # [group]: readings that are in no window
    before: np.ndarray  # [group, window]: bandwidths back to the group's nearest reading
    after: np.ndarray

    @classmethod
    def of(cls, records: np.ndarray, plan: Plan) -> Coverage:
        bounds, times = subject_bounds(records), column(records, "time")
        group, counts, n_windows = records["group"][bounds[:-1]], np.diff(bounds), len(plan.grid)
        subjects, entries, outside, before, after = [], np.zeros(n_windows, np.int64), [], [], []
        for index, bandwidth in enumerate(plan.bandwidths):
            own = times[np.repeat(group == index, counts)]
            first, stop = window_ranges(own, replace(plan, bandwidths=np.array([bandwidth])))
            own_bounds = np.append(0, np.cumsum(counts[group == index]))
            subjects.append(subjects_in_windows(own_bounds, first, stop, n_windows))
            entries += entries_in_windows(first, stop, n_windows)
            outside.append(np.count_nonzero(first == stop))
            ordered = np.concatenate([[-np.inf], np.sort(own), [np.inf]])
            following = np.searchsorted(ordered, plan.grid)
            before.append((plan.grid - ordered[following - 1]) / bandwidth)
            after.append((ordered[following] - plan.grid) / bandwidth)
        return cls(np.array(subjects), entries, *map(np.array, (outside, before, after)))

    @classmethod
    def merged(cls, blocks: Sequence[Coverage]) -> Coverage:
        return cls(
            np.sum([block.subjects for block in blocks], axis=0),
            np.sum([block.entries for block in blocks], axis=0),
            np.sum([block.outside for block in blocks], axis=0),
            np.min([block.before for block in blocks], axis=0),
            np.min([block.after for block in blocks], axis=0),
        )

    @property
    def observed(self) -> np.ndarray:
        """For each grid time, whether every group has a reading at it or on both sides of it."""
        at_it = np.minimum(self.before, self.after) <= _NEAR * (1 + 1e-6)
        return (at_it | (self.before + self.after <= 1 + 1e-6)).all(axis=0)


def pooled_mass(records: np.ndarray, plan: Plan) -> np.ndarray:
    """The sum of k over all groups in each window, at one bandwidth so that labels play no part."""
    widths, mass = np.full_like(plan.bandwidths, plan.bandwidths.max()), np.zeros(len(plan.grid))
    for tile, _ in tiles(records, plan):
        windows = Windows.of(tile, plan, widths)
        mass += np.bincount(windows.window_of_entries(), windows.k, len(mass))
    return mass
