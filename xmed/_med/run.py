"""Carry out the marginal energy distance test. The estimator is in `arithmetic`."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xmed._cohort.layout import find_covariate
from xmed._core.errors import InputError, listed
from xmed._core.runner import Runner
from xmed._med.approach import (
    choose_approach,
    outliers_of,
    plan_of_pair,
    require_testable,
    trend_of_pair,
)
from xmed._med.arithmetic.augment import variances_to_add
from xmed._med.arithmetic.noise import Noise
from xmed._med.arithmetic.null_curves import NullCurves
from xmed._med.checkpoint import describe_run, open_checkpoint
from xmed._med.comparison import PreparedTest
from xmed._med.engines.plan import Plan
from xmed._med.findings import MedFindings, compare_pairs
from xmed._med.pairs import Pair
from xmed._med.settings import MedSettings
from xmed._med.values import ALL_READINGS, Changes, carriers_if_few, estimate_noise, records_of
from xmed._study.arithmetic.sample import Sample
from xmed._study.blocks import Readings
from xmed._study.groups import with_value_labels
from xmed._study.outcomes import find_outcomes
from xmed._study.question import asked
from xmed._study.subjects import Subjects


def run_med_test(
    cohort: xr.Dataset,
    values: Sequence[Hashable],
    group: Hashable,
    groups: Sequence[Any] | None,
    settings: MedSettings,
) -> MedFindings:
    subjects = Subjects.of(cohort, group, groups, settings.strata)
    outcomes = find_outcomes(cohort, values)
    if len(outcomes) > 1:
        _require_joint_settings(settings)
    settings = _with_listed_noise(settings, subjects.labels, find_covariate(cohort, group))
    checkpoint, settings = open_checkpoint(settings)

    with asked(cohort, outcomes, subjects, ALL_READINGS) as question:
        work, runner, scratch = question.work, question.runner, question.scratch
        changes = Changes(runner, scratch)
        selection = question.select()
        readings, sample = records_of(question, selection)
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
