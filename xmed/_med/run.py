"""Carry out the marginal energy distance test, or the energy test of whole curves."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

from xmed._cohort.layout import find_covariate
from xmed._core.errors import InputError, NotTestableError, listed
from xmed._core.jobs import Runner
from xmed._med.arithmetic.checks import Outliers
from xmed._med.arithmetic.defaults import Coverage, make_plan
from xmed._med.arithmetic.inference import NullCurves
from xmed._med.arithmetic.noise import Noise, variances_to_add
from xmed._med.arithmetic.records import Sample
from xmed._med.arithmetic.whole_curves import on_common_times, whole_curves
from xmed._med.checkpoint import describe_run, open_checkpoint
from xmed._med.design import (
    Approach,
    choose_approach,
    design_of,
    outliers_of,
    plan_of_pair,
    require_testable,
    trend_of_pair,
)
from xmed._med.engines.windows import Plan
from xmed._med.passes import PreparedTest
from xmed._med.readings import (
    DEMANDS,
    Changes,
    Pair,
    Readings,
    carriers_if_few,
    estimate_noise,
    records_of,
    with_all_times,
)
from xmed._med.settings import MedSettings
from xmed._study.columns import Workspace
from xmed._study.groups import with_value_labels
from xmed._study.outcomes import Outcome
from xmed._study.question import Call
from xmed._study.study import studying
from xmed._study.subjects import Subjects


@dataclass(frozen=True)
class PairFindings:
    first: int
    second: int
    statistic: float = np.nan
    effect_size: float = np.nan
    pvalue: float = np.nan
    domain_start: float = np.nan
    domain_stop: float = np.nan
    reason: str = ""  # for which it could not be compared


@dataclass(frozen=True)
class MedFindings:
    outcomes: Sequence[Outcome]
    subjects: Subjects
    readings: Readings
    settings: MedSettings
    approach: Approach
    null: NullCurves
    pairs: list[PairFindings]
    coverage: Coverage | None = None  # None for whole curves, which have no windows
    quantiles: np.ndarray | None = None
    noise: list[Noise] | None = None
    outliers: list[Outliers] = field(default_factory=list)
    carriers: int = 0  # if the outcome is rare


def compare_pairs(
    n_groups: int, compare: Callable[[list[int], str], tuple[NullCurves, Plan]]
) -> list[PairFindings]:
    """`compare(the two groups, their part of a checkpoint)` for each pair of three or more."""
    found = []
    for first, second in combinations(range(n_groups if n_groups > 2 else 0), 2):
        try:
            null, plan = compare([first, second], f"pair{first}v{second}")
        except NotTestableError as error:
            found.append(PairFindings(first, second, reason=str(error)))
        else:
            answers = float(null.statistics[0]), null.effect_size, null.pvalue()[0]
            found.append(PairFindings(first, second, *answers, plan.grid[0], plan.grid[-1]))
    return found


def run_med_test(call: Call) -> MedFindings:
    settings = MedSettings.of(call)
    if len(call.question.outcomes or ()) > 1:
        _require_joint_settings(settings)
    with studying(call.cohort, with_all_times(call.question), DEMANDS) as study:
        outcomes, subjects = study.outcomes, study.subjects
        variable = find_covariate(call.cohort, call.question.group)
        settings = _with_listed_noise(settings, subjects.labels, variable)
        checkpoint, settings = open_checkpoint(settings)
        work, runner, scratch = study.work, study.runner, study.scratch
        changes = Changes(runner, scratch)
        selection = study.select()
        readings, sample = records_of(study, selection)
        carriers = carriers_if_few(selection, sample, runner)
        approach = choose_approach(readings, sample, settings, runner)
        noise = _noise_of(readings, sample, settings, runner)
        if checkpoint:
            hashed = readings if settings.adapts else changes.standardised(readings)
            checkpoint.claim(describe_run(hashed, approach, settings, runner))

        added = np.zeros(1) if noise is None else variances_to_add(noise)
        shown = changes.augmented(readings, added, settings.seed)
        compared = changes.standardised(shown, approach.trend)
        comparison = PreparedTest.of(compared, approach.plan, settings, work)
        null = comparison.null_curves(checkpoint)

        def compare_pair(chosen: list[int], part: str) -> tuple[NullCurves, Plan]:
            """Among the pair's own subjects, so that other groups' values cannot affect it."""
            pair = Pair.of(readings, subjects, chosen, runner, scratch)
            plan = plan_of_pair(approach, chosen, readings, sample, settings, runner)
            copies, slabs = [], None
            if noise is None and approach.trend is None:
                own, slabs = pair.readings(compared), comparison.slabs_of(pair, plan)
            else:
                raw = noisy = pair.readings(readings)
                trend = None if approach.trend is None else trend_of_pair(raw, plan, runner)
                if noise is not None:  # a pair is evened out to the noisier of its two
                    variances = variances_to_add([noise[index] for index in chosen])
                    noisy = changes.augmented(raw, variances, settings.seed)
                own, copies = changes.standardised(noisy, trend), raw.blocks + noisy.blocks
                # Checkpoints may hold resamples from when pairs shared one trend, which was wrong.
                part += "-own-trend" * (trend is not None)
            require_testable(own, plan, settings)
            between = PreparedTest.of(own, plan, settings, work, slabs)
            null = between.null_curves(checkpoint, part)
            scratch.discard([*copies, *between.arrays, pair.numbers])
            return null, plan

        return MedFindings(
            outcomes,
            subjects,
            readings,
            settings,
            approach,
            null,
            compare_pairs(len(subjects.labels), compare_pair),
            comparison.coverage,
            comparison.quantile_curves(shown, work),
            noise,
            outliers_of(readings, sample, approach.plan, runner),
            carriers,
        )


def _require_joint_settings(settings: MedSettings) -> None:
    if settings.engine != "pairs":
        raise InputError(
            "Several outcomes at once need engine='pairs' (--engine pairs), whose time grows "
            "with the square of the cohort. To test them one by one, use xmed.screen."
        )
    if settings.noise != "equal":
        raise InputError("Noise can be evened out for one outcome only. Test them one by one.")


def _with_listed_noise(
    settings: MedSettings, labels: list[Any], variable: xr.DataArray
) -> MedSettings:
    """Known variances, in the order of the groups."""
    noise = settings.noise
    if isinstance(noise, dict):
        names = with_value_labels(list(noise), variable)
        by_label = {**dict(zip(names, noise.values(), strict=True)), **noise}
        noise = tuple(by_label[label] for label in labels if label in by_label)
    if not isinstance(noise, str) and len(noise) != len(labels):
        raise InputError(f"noise needs a variance, one for each of the groups {listed(labels)}.")
    return replace(settings, noise=noise)


def _noise_of(
    readings: Readings, sample: Sample, settings: MedSettings, runner: Runner
) -> list[Noise] | None:
    if settings.noise == "augment":
        return estimate_noise(readings, sample, runner, with_spread=settings.adapts)
    return None if settings.noise == "equal" else [Noise(float(each)) for each in settings.noise]


# --- The energy test of whole curves: the pairs engine, with each curve as one vector reading.


def run_energy_test(call: Call) -> MedFindings:
    checkpoint, settings = open_checkpoint(replace(MedSettings.of(call), engine="pairs"))
    smooth = settings.bandwidth is not None

    with studying(call.cohort, call.question, DEMANDS) as study:
        outcomes, subjects = study.outcomes, study.subjects
        work, runner, scratch = study.work, study.runner, study.scratch
        readings, sample = records_of(study, study.select())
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
    times = np.unique(first.load()["time"])
    sizes, asked = readings.groups.subjects, settings.smoothing
    if asked.bandwidth is None:
        return Plan(times, np.ones(len(sizes)), asked.kernel, "the common times", "none")
    if all(readings.map(work.runner, "common-times", _shares_times, times)):
        plan = make_plan(replace(asked, grid=times), sample, sizes)
        return replace(plan, domain_rule="the common times")
    return make_plan(asked, sample, sizes)


def _shares_times(records: np.ndarray, times: np.ndarray) -> bool:
    return on_common_times(records, times) is not None
