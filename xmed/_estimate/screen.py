"""The estimate as a screen applies it to each outcome."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xmed._core.errors import InputError
from xmed._estimate.findings import EstimateFindings
from xmed._estimate.roles import cast
from xmed._estimate.run import estimate_outcome
from xmed._estimate.settings import EstimateSettings
from xmed._screen.run import Screened, ScreenRow, screening


def run_screen(
    cohort: xr.Dataset,
    values: Sequence[Hashable] | None,
    min_subjects: int,
    arguments: Mapping[str, Any],
) -> Screened[EstimateFindings]:
    options = {each.name: arguments.get(each.name) for each in fields(EstimateSettings)}
    settings = EstimateSettings.checked(
        cohort, **{k: v for k, v in options.items() if v is not None}
    )
    if settings.at and len(settings.at) > 1:
        raise InputError("A screen reports one time for each outcome. Give at (--at) one time.")
    given = cast(cohort, settings)
    with screening(given.cohort, values, given.subjects, given.settings, min_subjects) as screen:
        found = screen.run(partial(estimate_outcome, roles=given.roles), settings)
    labels = given.roles.labels
    return replace(
        found,
        rows=[_as_used(row, len(labels)) for row in found.rows],
        subjects=replace(found.subjects, labels=labels),
        adjustment=given.roles.described(found.adjustment),
    )


def _as_used(row: ScreenRow[EstimateFindings], n_groups: int) -> ScreenRow[EstimateFindings]:
    """The driver's counts know nothing of common follow-up, or of groups along the readings."""
    if row.found is not None:
        return replace(row, subjects=row.found.groups.subjects, n_observations=row.found.n_readings)
    return row if len(row.subjects) == n_groups else replace(row, subjects=np.zeros(n_groups, int))
