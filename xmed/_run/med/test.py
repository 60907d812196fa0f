"""The marginal energy distance test, from a cohort to a result Dataset."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

from xmed._errors import InputError, NotTestableError, listed
from xmed._readings.blocks import Readings
from xmed._readings.extract import TimeSample, extract
from xmed._readings.outcomes import find_outcomes
from xmed._readings.subjects import Subjects
from xmed._results.med import dataset
from xmed._run.med.checkpoint import describe_run, open_checkpoint
from xmed._run.med.comparison import Comparison, require_testable
from xmed._run.med.settings import Settings
from xmed._run.workspace import Workspace, opened
from xmed._stats.med.augment import augment
from xmed._stats.med.noise import Noise, estimate_noise
from xmed._stats.med.null_curves import NullCurves
from xmed._stats.med.plan import make_plan


def run_med_test(
    cohort: xr.Dataset,
    values: Sequence[Hashable],
    group: Hashable,
    groups: Sequence[Any] | None,
    settings: Settings,
) -> xr.Dataset:
    outcomes = find_outcomes(cohort, values)
    if len(outcomes) > 1:
        _require_joint_settings(settings)
    subjects = Subjects.of(cohort, group, groups, settings.strata)
    settings = _with_listed_noise(settings, subjects.labels)
    checkpoint, settings = open_checkpoint(settings)

    with opened(cohort, outcomes) as (source, work, scratch):
        readings, sample = extract(source, outcomes, subjects, scratch)
        plan = make_plan(settings.smoothing, sample, readings.groups.subjects)
        require_testable(readings, plan, settings)
        noise = _noise_of(readings, sample, settings, work)
        if checkpoint:
            checkpoint.claim(describe_run(readings, plan, settings, work.runner))

        def compare(readings: Readings, chosen: list[int]) -> Comparison:
            if noise is not None:
                variances = np.array([noise[index].variance for index in chosen])
                added = variances.max() - variances
                readings = augment(readings, added, settings.seed, work.runner, scratch)
            own_plan = replace(plan, bandwidths=plan.bandwidths[chosen])
            return Comparison(readings, own_plan, settings, work)

        def compare_pair(first: int, second: int) -> NullCurves:
            pair, _ = extract(source, outcomes, subjects.only(first, second), scratch)
            require_testable(pair, plan, settings)
            comparison = compare(pair, [first, second])
            null = comparison.null_curves(checkpoint, f"pair{first}v{second}")
            scratch.discard(comparison.arrays)
            return null

        comparison = compare(readings, list(range(len(readings.groups))))
        null = comparison.null_curves(checkpoint)
        parts = [
            dataset.overall(null, readings, comparison.design),
            dataset.over_time(null, comparison, dataset.time_attributes(cohort)),
            dataset.noise(noise),
            pairwise(subjects.labels, compare_pair),
        ]
        return dataset.assemble(parts, "med", outcomes, subjects, readings, plan, settings)


def pairwise(labels: list[Any], compare_pair: Callable[[int, int], NullCurves]) -> xr.Dataset:
    """Each pair is resampled among its own subjects, so that other groups cannot affect it."""
    if len(labels) == 2:
        return xr.Dataset()
    found: dict[tuple[Any, Any], dataset.PairResult] = {}
    for first, second in combinations(range(len(labels)), 2):
        try:
            result = dataset.PairResult.of(compare_pair(first, second))
        except NotTestableError as error:
            result = dataset.PairResult(reason=str(error))
        found[labels[first], labels[second]] = result
    return dataset.pairwise(found)


def _require_joint_settings(settings: Settings) -> None:
    if settings.engine != "pairs":
        raise InputError(
            "Several outcomes at once need engine='pairs' (--engine pairs), whose time grows "
            "with the square of the cohort. To test them one by one, use xmed.screen."
        )
    if settings.noise != "equal":
        raise InputError("Noise can be evened out for one outcome only. Test them one by one.")


def _with_listed_noise(settings: Settings, labels: list[Any]) -> Settings:
    """Known variances, in the order of the groups."""
    noise = settings.noise
    if isinstance(noise, dict):
        noise = tuple(noise[label] for label in labels if label in noise)
    if not isinstance(noise, str) and len(noise) != len(labels):
        raise InputError(f"noise needs a variance, one for each of the groups {listed(labels)}.")
    return replace(settings, noise=noise)


def _noise_of(
    readings: Readings, sample: TimeSample, settings: Settings, work: Workspace
) -> list[Noise] | None:
    if settings.noise == "augment":
        return estimate_noise(readings, sample, work.runner)
    return None if settings.noise == "equal" else [Noise(float(each)) for each in settings.noise]
