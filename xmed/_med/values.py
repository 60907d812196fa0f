"""The values as they are compared: on one scale, with noise evened out, and without the trend."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xmed._core.errors import listed
from xmed._core.runner import Runner
from xmed._core.scratch import Scratch
from xmed._med.arithmetic import noise
from xmed._med.arithmetic.augment import with_noise
from xmed._med.arithmetic.defaults import default_domain
from xmed._med.arithmetic.trend import PooledTrend
from xmed._med.extract import extract
from xmed._study.arithmetic.records import sorted_within_subjects
from xmed._study.arithmetic.sample import Sample
from xmed._study.blocks import Readings
from xmed._study.question import Question
from xmed._study.rarity import few_carriers
from xmed._study.selection import Selection
from xmed._study.settings import AdjustedSettings

# A window reaches past the domain, so all readings are taken. Fourth powers must stay finite.
ALL_READINGS = AdjustedSettings(largest=1e60)


def records_of(question: Question, selection: Selection) -> tuple[Readings, Sample]:
    selection.groups.require_two_subjects(listed(each.name for each in question.outcomes))
    return extract(selection, question.subjects, question.runner, question.scratch)


def carriers_if_few(selection: Selection, sample: Sample, runner: Runner) -> int:
    """Of a rare outcome; 0 for any other, and for several outcomes together."""
    if sample.values.shape[1] > 1:
        return 0
    firsts = np.flatnonzero(np.diff(sample.subjects, prepend=-1))
    return few_carriers(selection, sample.values[firsts, 0], runner)


@dataclass(frozen=True)
class Changes:
    """Each step gives a copy, or the same readings if it has nothing to do."""

    runner: Runner
    scratch: Scratch

    def augmented(self, readings: Readings, variances: np.ndarray, seed: int) -> Readings:
        if not variances.any():
            return readings
        return readings.changed(self.runner, self.scratch, "augment", with_noise, variances, seed)

    def standardised(self, readings: Readings, trend: PooledTrend | None = None) -> Readings:
        if trend is None and readings.n_outcomes == 1:
            return readings
        change = _standardised, trend, readings.scales
        return readings.changed(self.runner, self.scratch, "standardise", *change)


def _standardised(records: np.ndarray, trend: PooledTrend | None, scales: np.ndarray) -> np.ndarray:
    records = records.copy()
    if trend is not None:
        records["value"] -= trend.at(records["time"])
    records["value"] /= scales
    return sorted_within_subjects(records)


def estimate_noise(
    readings: Readings, sample: Sample, runner: Runner, with_spread: bool = False
) -> list[noise.Noise]:
    """Each group's noise. `with_spread` adds, on heavy tails, how far the estimates can stray."""
    groups = readings.groups
    start, stop = default_domain(sample, groups.subjects)[0]
    shared = len(groups), (stop - start) or 1.0
    blocks = readings.map(runner, "noise", noise.sum_differences, *shared)
    found = noise.estimate_noise(blocks, groups.labels, groups.subjects, groups.readings)
    if not with_spread or not any(each.heavy_tailed for each in found):
        return found
    last_bin = None
    if any(each.estimator != noise.SECOND_DIFFERENCES for each in found):
        last_bin = noise.last_close_bin(np.sum([block.gaps for block in blocks], axis=(0, 1)))
    spreads = readings.map(runner, "noise", noise.spread_between_subjects, *shared, last_bin)
    return [
        replace(each, spread=own) for each, own in zip(found, np.sum(spreads, axis=0), strict=True)
    ]
