"""The energy test of whole curves: the pairs engine, with each curve as one vector reading."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xmed._engines.plan import Plan
from xmed._jobs.scratch import Scratch, ScratchArray
from xmed._readings.blocks import Readings
from xmed._readings.extract import TimeSample, extract
from xmed._readings.outcomes import find_outcomes
from xmed._readings.subjects import Subjects
from xmed._results.med import dataset
from xmed._run.med.checkpoint import describe_run, open_checkpoint
from xmed._run.med.comparison import Comparison, require_testable
from xmed._run.med.settings import Settings
from xmed._run.med.test import pairwise
from xmed._run.workspace import Workspace, opened
from xmed._stats.design import check_design
from xmed._stats.med.null_curves import NullCurves
from xmed._stats.med.plan import make_plan
from xmed._stats.med.whole_curves import on_common_times, times_of_first_subject, whole_curves


def run_energy_test(
    cohort: xr.Dataset,
    value: Hashable,
    group: Hashable,
    groups: Sequence[Any] | None,
    settings: Settings,
) -> xr.Dataset:
    outcomes = find_outcomes(cohort, [value])
    subjects = Subjects.of(cohort, group, groups, settings.strata)
    checkpoint, settings = open_checkpoint(settings)
    smooth = settings.smoothing.bandwidth is not None

    with opened(cohort, outcomes) as (source, work, scratch):
        readings, sample = extract(source, outcomes, subjects, scratch)
        plan = _plan(readings, sample, settings, work)

        def compare(readings: Readings, chosen: list[int], part: str) -> NullCurves:
            own_plan = replace(plan, bandwidths=plan.bandwidths[chosen])
            blocks = work.runner.map("curves", _curves, readings.blocks, own_plan, smooth, scratch)
            counts = [np.ones(len(block), np.int32) for block in blocks]
            vectors = replace(readings, blocks=blocks, counts=counts)
            # All at one time, the estimator is the U-statistic of the energy distance.
            one_time = Plan(np.zeros(1), np.ones(len(chosen)), plan.kernel)
            require_testable(vectors, one_time, settings)
            if checkpoint and part == "test":
                run = describe_run(readings, plan, settings, work.runner)
                checkpoint.claim({**run, "method": "whole curves", "presmoothing": smooth})
            return Comparison(vectors, one_time, settings, work).null_curves(checkpoint, part)

        def compare_pair(first: int, second: int) -> NullCurves:
            pair, _ = extract(source, outcomes, subjects.only(first, second), scratch)
            return compare(pair, [first, second], f"pair{first}v{second}")

        null = compare(readings, list(range(len(readings.groups))), "test")
        parts = [
            dataset.overall(null, readings, check_design(readings, plan, work.runner)),
            dataset.g_curves(null).squeeze("time").assign_attrs(dataset.time_names(cohort)),
            pairwise(subjects.labels, compare_pair),
        ]
        return dataset.assemble(parts, "energy", outcomes, subjects, readings, plan, settings)


def _plan(readings: Readings, sample: TimeSample, settings: Settings, work: Workspace) -> Plan:
    """The curves' own times if they share them, and else a grid to smooth them onto."""
    first = readings.blocks[0].part(0, readings.counts[0][0])
    times = times_of_first_subject(first.load())
    sizes, asked = readings.groups.subjects, settings.smoothing
    if asked.bandwidth is None:
        return Plan(times, np.ones(len(sizes)), asked.kernel, "the common times", "none")
    if all(work.runner.map("common-times", _shares_times, readings.blocks, times)):
        plan = make_plan(replace(asked, grid=times), sample, sizes)
        return replace(plan, domain_rule="the common times")
    return make_plan(asked, sample, sizes)


def _shares_times(block: ScratchArray, times: np.ndarray) -> bool:
    return on_common_times(block.load(), times) is not None


def _curves(block: ScratchArray, plan: Plan, smooth: bool, scratch: Scratch) -> ScratchArray:
    return scratch.put(whole_curves(block.load(), plan, smooth))
