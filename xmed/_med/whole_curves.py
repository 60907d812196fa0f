"""The energy test of whole curves: the pairs engine, with each curve as one vector reading."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xmed._med.approach import Approach, design_of, require_testable
from xmed._med.arithmetic.null_curves import NullCurves
from xmed._med.arithmetic.plan import make_plan
from xmed._med.arithmetic.whole_curves import on_common_times, times_of_first_subject, whole_curves
from xmed._med.checkpoint import describe_run, open_checkpoint
from xmed._med.comparison import PreparedTest
from xmed._med.engines.plan import Plan
from xmed._med.findings import MedFindings, compare_pairs
from xmed._med.pairs import Pair
from xmed._med.settings import MedSettings
from xmed._med.values import ALL_READINGS, records_of
from xmed._study.arithmetic.sample import Sample
from xmed._study.blocks import Readings
from xmed._study.outcomes import find_outcomes
from xmed._study.question import asked
from xmed._study.subjects import Subjects
from xmed._study.workspace import Workspace


def run_energy_test(
    cohort: xr.Dataset,
    value: Hashable,
    group: Hashable,
    groups: Sequence[Any] | None,
    settings: MedSettings,
) -> MedFindings:
    outcomes = find_outcomes(cohort, [value])
    subjects = Subjects.of(cohort, group, groups, settings.strata)
    checkpoint, settings = open_checkpoint(replace(settings, engine="pairs"))
    smooth = settings.bandwidth is not None

    with asked(cohort, outcomes, subjects, ALL_READINGS) as question:
        work, runner, scratch = question.work, question.runner, question.scratch
        readings, sample = records_of(question, question.select())
        plan = _plan(readings, sample, settings, work)
        approach = Approach(plan, design_of(readings, sample, plan, runner))
        curves = readings.changed(runner, scratch, "curves", whole_curves, plan, smooth)
        curves = replace(curves, counts=[np.ones(len(block), np.int32) for block in curves.blocks])

        def compare(curves: Readings, part: str) -> NullCurves:
            # All at one time, the estimator is the U-statistic of the energy distance.
            one_time = Plan(np.zeros(1), np.ones(len(curves.groups)), plan.kernel)
            require_testable(curves, one_time, settings)
            if checkpoint and part == "test":
                run = describe_run(readings, approach, settings, runner)
                checkpoint.claim({**run, "method": "whole curves", "presmoothing": smooth})
            return PreparedTest.of(curves, one_time, settings, work).null_curves(checkpoint, part)

        def compare_pair(chosen: list[int], part: str) -> tuple[NullCurves, Plan]:
            own = Pair.of(curves, subjects, chosen, runner, scratch).readings(curves)
            null = compare(own, part)
            scratch.discard(own.blocks)
            return null, plan

        null = compare(curves, "test")
        pairs = compare_pairs(len(subjects.labels), compare_pair)
        return MedFindings(outcomes, subjects, readings, settings, approach, null, pairs)


def _plan(readings: Readings, sample: Sample, settings: MedSettings, work: Workspace) -> Plan:
    """The curves' own times if they share them, and else a grid to smooth them onto."""
    first = readings.blocks[0].part(0, readings.counts[0][0])
    times = times_of_first_subject(first.load())
    sizes, asked = readings.groups.subjects, settings.smoothing
    if asked.bandwidth is None:
        return Plan(times, np.ones(len(sizes)), asked.kernel, "the common times", "none")
    if all(readings.map(work.runner, "common-times", _shares_times, times)):
        plan = make_plan(replace(asked, grid=times), sample, sizes)
        return replace(plan, domain_rule="the common times")
    return make_plan(asked, sample, sizes)


def _shares_times(records: np.ndarray, times: np.ndarray) -> bool:
    return on_common_times(records, times) is not None
