"""Fill in the smoothing settings that the user left open."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xmed._core.choices import MOST_TIMES
from xmed._core.errors import InputError, NotTestableError
from xmed._core.splitmix import random_words
from xmed._med.arithmetic.records import Sample, column, subject_bounds
from xmed._med.engines.subjects import tiles
from xmed._med.engines.windows import (
    Plan,
    Windows,
    entries_in_windows,
    subjects_in_windows,
    window_ranges,
)
from xmed._study.arithmetic.blocks import SAMPLED_SUBJECTS
from xmed._study.arithmetic.multiplicity import lasting_runs
from xmed._study.arithmetic.times import blurred_visits, snapped, unblurred

_FEWEST_TIMES = 11
_TIMES_FOR_EACH_BANDWIDTH = 5


@dataclass(frozen=True)
class Smoothing:
    """What the user asked for, in the cohort's time unit. None leaves the choice to us."""

    bandwidth: tuple[float, ...] | None
    kernel: str
    domain: tuple[float, float] | None
    grid: int | np.ndarray | None


def make_plan(asked: Smoothing, sample: Sample, sizes: np.ndarray) -> Plan:
    """Only the pooled times and the groups' sizes enter, so permuting labels changes nothing."""
    sample = replace(sample, times=unblurred(sample.times, blurred_visits(sample.times)))
    if isinstance(asked.grid, np.ndarray):
        domain, domain_rule = (asked.grid[0], asked.grid[-1]), "the ends of the given grid"
    elif asked.domain is not None:
        domain, domain_rule = asked.domain, "given"
    else:
        domain, domain_rule = default_domain(sample, sizes)

    if asked.bandwidth is None:
        first, last = snapped(np.array([sample.times.min(), sample.times.max()]), domain)
        if last < domain[0] or first > domain[1]:
            raise NotTestableError(
                f"There is no visit in the domain {domain[0]:g} to {domain[1]:g}: visits run from "
                f"about {first:g} to {last:g}. Check its time unit."
            )
        bandwidth, bandwidth_rule = default_bandwidth(sample, sizes, domain)
        if domain_rule == "given" and domain[0] == domain[1]:
            bandwidth, bandwidth_rule = bandwidth_of_visit(sample, domain[0], bandwidth)
        bandwidths = np.full(len(sizes), bandwidth)
    elif len(asked.bandwidth) == 1 or len(sizes) == 2:
        bandwidths, bandwidth_rule = np.resize(asked.bandwidth, len(sizes)), "given"
    else:
        raise InputError(f"With {len(sizes)} groups, give one bandwidth for them all.")

    if isinstance(asked.grid, np.ndarray):
        grid = asked.grid
    elif domain[0] == domain[1]:
        grid = np.array(domain[:1])
    else:
        grid = np.linspace(*domain, asked.grid or _default_times(domain, bandwidths.min()))
    return Plan(grid, bandwidths, asked.kernel, domain_rule, bandwidth_rule)


def _default_times(domain: tuple[float, float], bandwidth: float) -> int:
    steps = _TIMES_FOR_EACH_BANDWIDTH * float(domain[1] - domain[0]) / float(bandwidth)
    if steps >= MOST_TIMES:
        raise NotTestableError(
            f"A bandwidth of {bandwidth:g} on the domain {domain[0]:g} to {domain[1]:g} needs a "
            f"grid of more than {MOST_TIMES:,} times, which is the limit. The bandwidth is in "
            "the data's time unit: widen it, narrow the domain, or give the grid."
        )
    return max(math.ceil(steps - 1e-6) + 1, _FEWEST_TIMES)


# --- The default domain and bandwidth.

_STRAY_SHARE = 0.05
_STRAY_DISTANCE = 3.0
_THIN_SHARE = 0.25
_THIN_SUBJECTS = 15
_GAP_SHARE = 0.002
_GAP_COVER = 1.25


def default_domain(sample: Sample, sizes: np.ndarray) -> tuple[tuple[float, float], str]:
    """From the first to the last visit that has enough other subjects' visits near it."""
    order = np.lexsort((sample.times, sample.subjects))
    times, subjects = sample.times[order], sample.subjects[order]
    everything = times.min(), times.max()
    low, high = _core(np.sort(times))
    near = np.abs(times - (low + high) / 2) <= (0.5 + _STRAY_DISTANCE) * (high - low) * (1 + 1e-9)
    times, subjects = times[near], subjects[near]

    reach = _share_of_range(sizes) * (high - low) / 2
    order = np.argsort(times)
    visits = times[order]
    crowd = _subjects_near(visits, times, subjects, reach)
    over_time = _subjects_near(np.linspace(low, high, 101), times, subjects, reach)
    for_smallest_group = _THIN_SUBJECTS * sizes.sum() / sizes.min() * sample.share
    needed = max(
        _THIN_SHARE * np.median(over_time[over_time > 0]),
        min(for_smallest_group, _THIN_SHARE * _typical(crowd, visits, subjects[order])),
    )
    start, stop = visits[crowd >= min(needed, crowd.max())][[0, -1]]
    rule = "all visits" if (start, stop) == everything else "all visits, less the thin ends"
    return (float(start), float(stop)), rule


def default_bandwidth(
    sample: Sample, sizes: np.ndarray, domain: tuple[float, float]
) -> tuple[float, str]:
    """A share of the domain that shrinks as n^(-1/5), widened to span gaps between visits."""
    if domain[0] == domain[1]:  # one time: the visits around it set the scale
        domain = _core(np.sort(sample.times))
    if domain[0] == domain[1]:
        return 1.0, "immaterial, as all visits are at one time"
    visits = np.sort(sample.times)
    # With the visits on either side, if the domain's end falls between two scheduled ones.
    inside = np.clip(visits, *domain)
    lag = int(_GAP_SHARE * np.count_nonzero(inside == visits)) + 1
    gap = float((inside[lag:] - inside[:-lag]).max(initial=0))
    share = _share_of_range(sizes)
    if _GAP_COVER * gap > share * (domain[1] - domain[0]):
        return _GAP_COVER * gap, f"{_GAP_COVER} times the longest gap between visits"
    return share * (domain[1] - domain[0]), f"{share:.3g} of the domain, from the group sizes"


def bandwidth_of_visit(sample: Sample, time: float, usual: float) -> tuple[float, str]:
    """For a domain of one time: if it is a scheduled visit, a window that holds no other."""
    distances = abs(snapped(sample.times, [time]) - time)
    at_it, around = (
        len(np.unique(sample.subjects[own])) for own in (distances == 0, distances < usual)
    )
    if 2 * at_it <= around or not around:
        return usual, "from the spread of the visits"
    return min(usual, distances[distances > 0].min(initial=np.inf) / 2), "to hold that visit alone"


def _typical(crowd: np.ndarray, visits: np.ndarray, subjects: np.ndarray) -> float:
    """The median over visits, with each subject counting once, as it does in the estimator."""
    _, subject, counts = np.unique(subjects, return_inverse=True, return_counts=True)
    weights = 1 / counts[subject]
    if visits[0] < visits[-1]:  # a common baseline must not make all follow-up look thin
        weights[visits == visits[0]] = 0
    return float(np.quantile(crowd, 0.5 - 1e-9, weights=weights, method="inverted_cdf"))


def _share_of_range(sizes: np.ndarray) -> float:
    """The paper's 0.2 at two groups of 100. The smaller groups limit what can be estimated."""
    harmonic_mean = len(sizes) / (1 / np.sort(sizes)).sum()
    return float(0.2 * (harmonic_mean / 100) ** -0.2)


def _core(visits: np.ndarray) -> tuple[float, float]:
    """The range of sorted times without the outermost, which may be mistyped."""
    middle = visits[len(visits) // 2]
    others = visits[visits != middle]
    if 2 * len(others) < len(visits):  # most are at one time, which must not crowd out the rest
        visits = np.sort(np.append(others, np.full(max(len(others), 20), middle)))
    trim = max(int(_STRAY_SHARE * len(visits)), 1 if len(visits) >= 8 else 0)
    return float(visits[trim]), float(visits[-1 - trim])


def _subjects_near(
    places: np.ndarray, times: np.ndarray, subjects: np.ndarray, reach: float
) -> np.ndarray:
    """How many subjects have a visit within `reach` of each place. Visits are by subject."""
    reach *= 1 + 1e-9  # so that a change of unit cannot move a visit across the edge
    apart = (np.diff(subjects) != 0) | (np.diff(times) > 2 * reach)
    opens = np.sort(times[np.append(True, apart)] - reach)
    closes = np.sort(times[np.append(apart, True)] + reach)
    return np.searchsorted(opens, places, side="right") - np.searchsorted(closes, places)


# --- Follow-up that differs between the groups, or that is lopsided over time.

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


# --- What each window holds: how many subjects, how much weight, and whether each group is near.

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
